// oidc-provider as the comparison runs it: its memory adapter, opaque tokens, nothing else on.
import { createServer } from 'node:http';
import Provider from 'oidc-provider';

const server = createServer().listen(0, '127.0.0.1', () => {
  const issuer = `http://127.0.0.1:${server.address().port}`;
  const client = { client_id: 'job', client_secret: process.env.SECRET, scope: 'read' };
  const provider = new Provider(issuer, {
    clients: [{ ...client, grant_types: ['client_credentials'], response_types: [], redirect_uris: [] }],
    scopes: ['read'],
    routes: { token: '/oauth/token' },
    ttl: { ClientCredentials: 900 },
    features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false } },
  });
  server.on('request', provider.callback());
  console.log(`Listening on ${issuer}`);
});
