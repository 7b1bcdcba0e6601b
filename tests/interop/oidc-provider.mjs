// A real provider. The request header x-format picks opaque tokens, or a JWT algorithm.
import { createPublicKey, generateKeyPairSync, randomBytes } from 'node:crypto';
import { createServer } from 'node:http';
import Provider from 'oidc-provider';

const key = (type, options) => generateKeyPairSync(type, options).privateKey.export({ format: 'jwk' });
const server = createServer().listen(0, '127.0.0.1', () => {
  const issuer = `http://127.0.0.1:${server.address().port}`;
  const provider = new Provider(issuer, {
    clients: [{
      client_id: 'job',
      client_secret: process.env.SECRET,
      grant_types: ['client_credentials'],
      response_types: [],
      redirect_uris: [],
    }, ...(process.env.CLIENT_KEY ? [{
      client_id: 'keyed',
      token_endpoint_auth_method: 'private_key_jwt',
      jwks: { keys: [createPublicKey(process.env.CLIENT_KEY).export({ format: 'jwk' })] },
      grant_types: ['client_credentials'],
      response_types: [],
      redirect_uris: [],
    }] : [])],
    jwks: {
      keys: [
        key('rsa', { modulusLength: 2048 }),
        ...['P-256', 'P-384', 'P-521'].map((namedCurve) => key('ec', { namedCurve })),
        key('ed25519'),
      ],
    },
    features: {
      clientCredentials: { enabled: true },
      dPoP: { enabled: true, nonceSecret: randomBytes(32), requireNonce: () => true },
      introspection: { enabled: true, allowedPolicy: () => true },
      revocation: { enabled: true },
      resourceIndicators: {
        enabled: true,
        getResourceServerInfo(ctx, audience) {
          const alg = ctx.get('x-format') || 'RS256';
          const format = alg === 'opaque' ? {} : { accessTokenFormat: 'jwt', jwt: { sign: { alg } } };
          return { audience, scope: 'read write', ...format };
        },
      },
    },
  });
  server.on('request', provider.callback());
  console.log(`Listening on ${issuer}`);
});
