import assert from 'node:assert/strict';
import * as oauth from 'oauth4webapi';
import { allow } from './owner.mjs';

const [issuer, otherApi] = process.argv.slice(2);
const plain = { [oauth.allowInsecureRequests]: true };
const resource = new URL('/mcp', issuer);
const callback = 'http://127.0.0.1/cb';

const about = await oauth.processResourceDiscoveryResponse(resource, await oauth.resourceDiscoveryRequest(resource, plain));
const found = new URL(about.authorization_servers[0]);
const as = await oauth.processDiscoveryResponse(found, await oauth.discoveryRequest(found, { algorithm: 'oauth2', ...plain }));

// The first proof has no nonce, and both the server and the guard ask for one.
const withNonce = (attempt) => attempt().catch((error) => (oauth.isDPoPNonceError(error) ? attempt() : Promise.reject(error)));
const call = (tokens, options) =>
  withNonce(async () => (await oauth.protectedResourceRequest(tokens.access_token, 'GET', resource, undefined, undefined, options)).json());

async function codeFlow(client, auth, options, pushed) {
  const [verifier, state] = [oauth.generateRandomCodeVerifier(), oauth.generateRandomState()];
  let parameters = {
    response_type: 'code', redirect_uri: callback, scope: 'read', resource: resource.href, state,
    code_challenge: await oauth.calculatePKCECodeChallenge(verifier), code_challenge_method: 'S256',
  };
  if (pushed) {
    const push = async () => oauth.processPushedAuthorizationResponse(as, client, await oauth.pushedAuthorizationRequest(as, client, auth, parameters, options));
    parameters = { request_uri: (await withNonce(push)).request_uri };
  }
  const link = `${as.authorization_endpoint}?${new URLSearchParams({ client_id: client.client_id, ...parameters })}`;
  const answer = oauth.validateAuthResponse(as, client, await allow(link), state);
  const first = await oauth.processAuthorizationCodeResponse(as, client, await oauth.authorizationCodeGrantRequest(as, client, auth, answer, callback, verifier, options));
  const second = await oauth.processRefreshTokenResponse(as, client, await oauth.refreshTokenGrantRequest(as, client, auth, first.refresh_token, options));
  assert.equal(second.token_type, options.DPoP ? 'dpop' : 'bearer');
  assert.equal((await call(second, options))['x-auth-subject'], 'ann');
  return second;
}

// A public client, with plain and pushed requests, and DPoP keys of each family.
const cli = { client_id: 'cli' };
const anns = await codeFlow(cli, oauth.None(), plain, false);
for (const algorithm of ['ES256', 'PS256', 'Ed25519']) {
  await codeFlow(cli, oauth.None(), { ...plain, DPoP: oauth.DPoP(cli, await oauth.generateKeyPair(algorithm)) }, true);
}

// A client that registers itself, with a key.
const pair = await oauth.generateKeyPair('RS256');
const registered = await oauth.processDynamicClientRegistrationResponse(await oauth.dynamicClientRegistrationRequest(as, {
  redirect_uris: [callback], grant_types: ['authorization_code', 'refresh_token'],
  token_endpoint_auth_method: 'private_key_jwt', jwks: { keys: [await crypto.subtle.exportKey('jwk', pair.publicKey)] },
}, plain));
await codeFlow(registered, oauth.PrivateKeyJwt(pair.privateKey), plain, true);

// Client credentials, checked as RFC 9068 has it.
const orders = { client_id: 'orders' };
const basic = oauth.ClientSecretBasic(process.env.SECRET);
const post = oauth.ClientSecretPost(process.env.SECRET);
const own = await oauth.processClientCredentialsResponse(as, orders, await oauth.clientCredentialsGrantRequest(as, orders, basic, {}, plain));
const validate = ({ access_token }, audience) =>
  oauth.validateJwtAccessToken(as, new Request(resource, { headers: { authorization: `Bearer ${access_token}` } }), audience, plain);
assert.equal((await validate(own, resource.href)).client_id, 'orders');

// Token exchange.
const type = 'urn:ietf:params:oauth:token-type:access_token';
const exchanged = await oauth.processGenericTokenEndpointResponse(as, orders, await oauth.genericTokenEndpointRequest(
  as, orders, post, 'urn:ietf:params:oauth:grant-type:token-exchange',
  { subject_token: anns.access_token, subject_token_type: type, actor_token: own.access_token, actor_token_type: type, resource: otherApi },
  plain,
));
assert.equal((await validate(exchanged, otherApi)).act.sub, 'orders');

// A device.
const device = await oauth.processDeviceAuthorizationResponse(as, orders, await oauth.deviceAuthorizationRequest(as, orders, basic, {}, plain));
const poll = async () => oauth.processDeviceCodeResponse(as, orders, await oauth.deviceCodeGrantRequest(as, orders, basic, device.device_code, plain));
await assert.rejects(poll(), { error: 'authorization_pending' });
await allow(device.verification_uri_complete);
assert.equal((await call(await poll(), plain))['x-auth-subject'], 'ann');

// Introspection and revocation.
const isActive = async ({ access_token }) =>
  (await oauth.processIntrospectionResponse(as, orders, await oauth.introspectionRequest(as, orders, basic, access_token, plain))).active;
assert.equal(await isActive(exchanged), true);
await oauth.processRevocationResponse(await oauth.revocationRequest(as, cli, oauth.None(), anns.refresh_token, plain));
assert.equal(await isActive(exchanged), false);
await assert.rejects(call(anns, plain), (error) => error.cause[0].parameters.error === 'invalid_token');

console.log('passed');
