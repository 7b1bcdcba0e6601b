// The official MCP client, given nothing but the resource's URL.
import assert from 'node:assert/strict';
import { UnauthorizedError } from '@modelcontextprotocol/sdk/client/auth.js';
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { allow } from './owner.mjs';

const [url, user, password, stepUp] = process.argv.slice(2);

async function signedInClient(grantTypes) {
  const saved = {};
  const authProvider = {
    redirectUrl: 'http://localhost:6274/callback',
    clientMetadata: {
      client_name: 'Test client',
      redirect_uris: ['http://localhost:6274/callback'],
      grant_types: grantTypes,
      token_endpoint_auth_method: 'none',
    },
    clientInformation: () => saved.client,
    saveClientInformation: (client) => { saved.client = client; },
    tokens: () => saved.tokens,
    saveTokens: (tokens) => { saved.tokens = tokens; },
    codeVerifier: () => saved.verifier,
    saveCodeVerifier: (verifier) => { saved.verifier = verifier; },
    redirectToAuthorization: (link) => { saved.link = link; },
  };
  const client = new Client({ name: 'test', version: '1' });
  const connect = () => client.connect(saved.transport = new StreamableHTTPClientTransport(new URL(url), { authProvider }));
  const consent = async () => saved.transport.finishAuth((await allow(saved.link, user, password)).searchParams.get('code'));
  const call = async (name, args = {}) => (await client.callTool({ name, arguments: args })).content[0].text;
  await assert.rejects(connect(), UnauthorizedError);
  await consent();
  await connect();
  assert.equal(saved.tokens.scope, 'read');
  return { saved, client, consent, call };
}

const lasting = await signedInClient(['authorization_code', 'refresh_token']);
assert.match(await lasting.call('list_notes'), new RegExp(`as read by ${user}`));

// Once its access token is revoked, the 401 makes it refresh.
const before = lasting.saved.tokens;
const body = new URLSearchParams({ client_id: lasting.saved.client.client_id, token: before.access_token });
assert.equal((await fetch(new URL('/oauth/revoke', url), { method: 'POST', body })).status, 200);
await lasting.call('list_notes');
assert.notEqual(lasting.saved.tokens.refresh_token, before.refresh_token);

if (stepUp) {
  // This SDK answers a 403 by refreshing when it can, which never widens a scope. An app that
  // has a refresh token must drop it first. One without steps up unaided.
  delete lasting.saved.tokens.refresh_token;
  for (const app of [lasting, await signedInClient(['authorization_code'])]) {
    await assert.rejects(app.call('add_note', { text: 'milk' }), UnauthorizedError);
    await app.consent();
    assert.equal(app.saved.tokens.scope, 'read write');
    assert.equal(await app.call('add_note', { text: 'milk' }), 'Added.');
    assert.match(await app.call('list_notes'), /milk/);
    await app.client.close();
  }
}
await lasting.client.close();
console.log('passed');
