// oidc-provider as the comparison runs it: its memory adapter, opaque tokens, and its default RS256 key.
import { createServer } from 'node:http';
import Provider from 'oidc-provider';

const server = createServer().listen(0, '127.0.0.1', () => {
  const issuer = `http://127.0.0.1:${server.address().port}`;
  const secret = { client_secret: process.env.SECRET };
  const provider = new Provider(issuer, {
    clients: [
      { client_id: 'job', ...secret, scope: 'read', grant_types: ['client_credentials'], response_types: [], redirect_uris: [] },
      { client_id: 'rp', ...secret, redirect_uris: ['https://rp.example/cb'] },
    ],
    scopes: ['openid', 'read'],
    routes: { authorization: '/oauth/authorize', token: '/oauth/token', userinfo: '/oauth/userinfo' },
    ttl: { ClientCredentials: 900, AccessToken: 900, IdToken: 900, Grant: 3600, Session: 3600, Interaction: 60 },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
    features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false } },
  });
  const callback = provider.callback();
  // The first sign-in, which is not measured, asks nothing.
  const signIn = async (request, response) => {
    const grant = new provider.Grant({ accountId: 'ann', clientId: 'rp' });
    grant.addOIDCScope('openid');
    await provider.interactionFinished(request, response, { login: { accountId: 'ann' }, consent: { grantId: await grant.save() } });
  };
  server.on('request', (request, response) => (request.url.startsWith('/interaction/') ? signIn : callback)(request, response));
  console.log(`Listening on ${issuer}`);
});
