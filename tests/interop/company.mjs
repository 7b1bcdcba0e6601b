// A company's OpenID provider, with the sign-in form that oidc-provider ships. Only ann is staff.
import { createServer } from 'node:http';
import Provider from 'oidc-provider';

const server = createServer().listen(0, '127.0.0.1', () => {
  // Another site than the client's, as it is in real life.
  const issuer = `http://localhost:${server.address().port}`;
  const provider = new Provider(issuer, {
    clients: [{ client_id: 'notes', client_secret: process.env.SECRET, redirect_uris: [process.env.CALLBACK], post_logout_redirect_uris: [process.env.CALLBACK] }],
    claims: { email: ['email', 'email_verified'], groups: ['groups'] },
    findAccount: (_, sub) => ({
      accountId: sub,
      claims: () => ({ sub, email: `${sub}@example.com`, email_verified: true, groups: sub === 'ann' ? ['staff'] : [] }),
    }),
  });
  // Its pages would fetch a font from the internet.
  provider.use((ctx, next) => { ctx.set('content-security-policy', "style-src 'unsafe-inline'"); return next(); });
  server.on('request', provider.callback());
  console.log(`Listening on ${issuer}`);
});
