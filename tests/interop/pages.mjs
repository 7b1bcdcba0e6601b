import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { look, openPage, press, signIn } from './chromium.mjs';

const [issuer, callback] = process.argv.slice(2);
const verifier = 'v'.repeat(43);
const link = `${issuer}/oauth/authorize?${new URLSearchParams({
  response_type: 'code',
  client_id: 'notes',
  state: 'a&b',
  code_challenge: createHash('sha256').update(verifier).digest('base64url'),
  code_challenge_method: 'S256',
})}`;
const { browser, page } = await openPage();
const arrived = async () => {
  await page.waitForURL(`${callback}/cb?**`);
  return new URL(page.url()).searchParams;
};

await page.goto(link);
await signIn(page, 'ann', 'wrong');
assert.match(await page.getByRole('alert').textContent(), /username or password is wrong/);
await look(page, 'sign-in');
await signIn(page, 'ann');
await page.getByText('Read your notes').waitFor();
await look(page, 'consent');
await press(page, 'Deny');
assert.equal((await arrived()).get('error'), 'access_denied');

await page.goto(link);
await press(page, 'Allow');
const answer = await arrived();
assert.equal(answer.get('state'), 'a&b');
const body = new URLSearchParams({
  grant_type: 'authorization_code',
  client_id: 'notes',
  code: answer.get('code'),
  code_verifier: verifier,
});
const { access_token } = await (await fetch(`${issuer}/oauth/token`, { method: 'POST', body })).json();
const call = () => fetch(`${issuer}/api`, { headers: { authorization: `Bearer ${access_token}` } });
assert.equal((await (await call()).json()).subject, 'ann');

await page.goto(callback);
await page.setContent(`<iframe src="${link}"></iframe>`);
assert.equal(await page.frames()[1].getByRole('heading', { name: /Allow|Sign in/ }).count(), 0, 'the page was framed');

await page.goto(`${issuer}/oauth/authorize?client_id=nobody`);
await look(page, 'error');

await page.goto(`${issuer}/oauth/account`);
await look(page, 'account');
await press(page, /^Revoke access for Notes for the terminal/);
await page.getByText('No app has access').waitFor();
assert.equal((await call()).status, 401);
await press(page, 'Sign out');
await page.getByLabel('Password').waitFor();

await browser.close();
console.log('passed');
