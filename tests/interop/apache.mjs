// A file behind Apache's mod_auth_openidc.
import assert from 'node:assert/strict';
import { setTimeout } from 'node:timers/promises';
import { openPage, press, signIn } from './chromium.mjs';

const [app] = process.argv.slice(2);
const { browser, page } = await openPage();
const isLetIn = async () => (await page.request.get(`${app}/BSD`, { maxRedirects: 0 })).headers()['x-email'] === 'ann@example.com';

await page.goto(`${app}/BSD`);
await signIn(page, 'ann');
const issuer = new URL(page.url()).origin;
await press(page, 'Allow');
assert.ok(await isLetIn(), await page.content());

await page.goto(`${app}/callback?logout=${encodeURIComponent(`${app}/`)}`);
assert.equal(page.url(), `${app}/`);
await page.goto(`${app}/BSD`);
await signIn(page, 'ann');
assert.ok(await isLetIn());

// Signing out at the provider reaches Apache by the back channel.
await page.goto(`${issuer}/oauth/logout`);
await press(page, 'Sign out');
for (let tries = 0; await isLetIn(); tries++) {
  assert.ok(tries < 300, 'Apache was not told');
  await setTimeout(100);
}

await browser.close();
console.log('passed');
