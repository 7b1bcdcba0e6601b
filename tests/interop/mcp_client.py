"""The Python MCP SDK's client, given nothing but the resource's URL."""

import asyncio
import subprocess
import sys
from urllib.parse import parse_qsl, urlsplit

import httpx2
from mcp import Client
from mcp.client.auth import OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import AuthorizationCodeResult, OAuthClientMetadata

ALLOW = "import {allow} from './owner.mjs'; console.log(String(await allow(process.argv[1])))"


class Memory:
    tokens = client = back = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client

    async def open_browser(self, link):
        self.back = subprocess.check_output(["node", "--input-type=module", "-e", ALLOW, link], text=True)

    async def callback(self):
        return AuthorizationCodeResult(**dict(parse_qsl(urlsplit(self.back.strip()).query)))


async def main(url):
    memory = Memory()
    metadata = OAuthClientMetadata(client_name="Python client", redirect_uris=["http://localhost:3030/callback"])
    auth = OAuthClientProvider(url, metadata, memory, memory.open_browser, memory.callback)
    async with httpx2.AsyncClient(auth=auth, trust_env=False) as http:
        async with Client(streamable_http_client(url, http_client=http)) as client:
            result = await client.call_tool("list_notes", {})
    assert result.content[0].text == "Notes, as read by ann", result
    assert memory.tokens.scope == "read" and memory.client.client_id.startswith("tosc_")
    print("passed")


asyncio.run(main(sys.argv[1]))
