// An app on openid-client. It signs in by form_post, signs out, and is told so by the back channel.
import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { createRemoteJWKSet, jwtVerify } from 'jose';
import * as oidc from 'openid-client';
import { openPage, press, signIn } from './chromium.mjs';

const [issuer, port] = process.argv.slice(2);
const app = `http://localhost:${port}`;
const execute = [oidc.allowInsecureRequests, oidc.enableNonRepudiationChecks];
const config = await oidc.discovery(new URL(issuer), 'wiki', process.env.SECRET, undefined, { execute });

const posted = {};
const [response, logout] = ['/callback', '/callback?logout=backchannel'].map((url) => new Promise((done) => { posted[url] = done; }));
const server = createServer(async (request, reply) => {
  posted[request.url]?.(new URLSearchParams(await text(request)));
  reply.end('the app');
}).listen(port, '127.0.0.1');

const { browser, page } = await openPage({ javaScriptEnabled: true });
const checks = { expectedNonce: oidc.randomNonce(), expectedState: oidc.randomState(), maxAge: 600 };
await page.goto(oidc.buildAuthorizationUrl(config, {
  redirect_uri: `${app}/callback`,
  scope: 'openid profile email',
  response_mode: 'form_post',
  nonce: checks.expectedNonce,
  state: checks.expectedState,
  max_age: checks.maxAge,
}).href);
await signIn(page, 'ann');
await press(page, 'Allow');
const tokens = await oidc.authorizationCodeGrant(config, new Request(`${app}/callback`, { method: 'POST', body: await response }), checks);
const { sub, sid } = tokens.claims();
assert.equal((await oidc.fetchUserInfo(config, tokens.access_token, sub)).email, 'ann@example.com');

await page.getByText('the app').waitFor();
await page.goto(oidc.buildEndSessionUrl(config, { id_token_hint: tokens.id_token, post_logout_redirect_uri: `${app}/` }).href);
assert.equal(page.url(), `${app}/`);
const keys = createRemoteJWKSet(new URL(config.serverMetadata().jwks_uri));
const { payload } = await jwtVerify((await logout).get('logout_token'), keys, { issuer, audience: 'wiki', typ: 'logout+jwt' });
assert.equal(payload.sid, sid);

await browser.close();
server.close();
console.log('passed');
