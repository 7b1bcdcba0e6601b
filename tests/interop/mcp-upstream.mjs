// An MCP server that knows nothing of OAuth.
import { createServer } from 'node:http';
import { McpServer } from '@modelcontextprotocol/sdk/server/mcp.js';
import { StreamableHTTPServerTransport } from '@modelcontextprotocol/sdk/server/streamableHttp.js';

const http = createServer(async (request, response) => {
  const server = new McpServer({ name: 'notes', version: '1' });
  const text = `Notes, as read by ${request.headers['x-auth-subject']}: `;
  server.registerTool('list_notes', {}, () => ({ content: [{ type: 'text', text }] }));
  const transport = new StreamableHTTPServerTransport({});
  await server.connect(transport);
  await transport.handleRequest(request, response);
}).listen(0, '127.0.0.1', () => console.log(`Listening on http://127.0.0.1:${http.address().port}`));
