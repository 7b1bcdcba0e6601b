// The official MCP client, given nothing but the resource's URL. Its user signs in at company.mjs, in Chromium.
import assert from 'node:assert/strict';
import { UnauthorizedError } from '@modelcontextprotocol/sdk/client/auth.js';
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { look, openPage, press } from './chromium.mjs';

const [url, callback] = process.argv.slice(2);

async function start(page) {
  const saved = {};
  const authProvider = {
    redirectUrl: callback,
    clientMetadata: { client_name: 'Test client', redirect_uris: [callback], token_endpoint_auth_method: 'none' },
    clientInformation: () => saved.client,
    saveClientInformation: (client) => { saved.client = client; },
    tokens: () => saved.tokens,
    saveTokens: (tokens) => { saved.tokens = tokens; },
    codeVerifier: () => saved.verifier,
    saveCodeVerifier: (verifier) => { saved.verifier = verifier; },
    redirectToAuthorization: (link) => page.goto(link.href),
  };
  const client = new Client({ name: 'test', version: '1' });
  const connect = () => client.connect(saved.transport = new StreamableHTTPClientTransport(new URL(url), { authProvider }));
  await assert.rejects(connect(), UnauthorizedError);
  return async () => {
    await press(page, 'Allow');
    await saved.transport.finishAuth(new URL(page.url()).searchParams.get('code'));
    await connect();
    const { content } = await client.callTool({ name: 'whoami', arguments: {} });
    await client.close();
    return content[0].text;
  };
}

async function signIn(page, user) {
  await page.locator('[name=login]').fill(user);
  await page.locator('[name=password]').fill('any');
  await press(page, 'Sign-in');
  await press(page, 'Continue');
}

const { browser, page } = await openPage();
const finish = await start(page);
await signIn(page, 'ann');
assert.equal(await finish(), 'You are company:ann, at ann@example.com');
// The provider asks nothing this time, and the second client still needs its own consent.
assert.match(await (await start(page))(), /company:ann/);

await page.context().clearCookies();
await start(page);
await signIn(page, 'guest');
assert.match(await page.locator('body').innerText(), /account is not allowed here/);
await look(page, 'refused');
await browser.close();
console.log('passed');
