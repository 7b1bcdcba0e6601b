"""A Python MCP server that knows nothing of OAuth."""

import socket

import uvicorn
from mcp.server.mcpserver import Context, MCPServer

server = MCPServer("notes")


@server.tool()
def list_notes(context: Context) -> str:
    return f"Notes, as read by {context.headers['x-auth-subject']}"


listener = socket.create_server(("127.0.0.1", 0))
print(f"Listening on http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
uvicorn.Server(uvicorn.Config(server.streamable_http_app(), log_level="warning")).run([listener])
