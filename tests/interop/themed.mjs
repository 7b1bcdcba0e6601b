// The operator's pages, in one language. Set SCREENSHOTS to a folder to keep pictures.
import assert from 'node:assert/strict';
import { look, openPage } from './chromium.mjs';

const [link, locale] = process.argv.slice(2);
const { browser, page } = await openPage({ locale });
const check = async (name) => {
  await page.waitForLoadState();
  assert.equal(await page.locator('html').getAttribute('lang'), locale);
  assert.ok(await page.locator('header img').evaluate((logo) => logo.naturalWidth > 0), 'the logo is blocked');
  assert.equal(await page.locator('header').evaluate((header) => getComputedStyle(header).color), 'rgb(0, 128, 128)');
  await look(page, `${locale}-${name}`);
};
const signIn = async (password) => {
  await page.locator('[name=username]').fill('zoe');
  await page.locator('[name=password]').fill(password);
  await page.locator('button.main').click();
};

await page.goto(link);
await signIn('wrong');
await check('sign-in');
await signIn(process.env.PASSWORD);
await check('consent');
for (const name of ['device', 'logout', 'authorize']) {
  await page.goto(new URL(`/oauth/${name}`, link).href);
  await check(name);
}
await browser.close();
console.log('passed');
