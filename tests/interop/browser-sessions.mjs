// What people do in a browser, around web apps on two hosts. Set SCREENSHOTS to a folder to keep pictures.
import assert from 'node:assert/strict';
import { look, openPage, press, signIn } from './chromium.mjs';

const [issuer, app] = process.argv.slice(2);
const [wiki, blog] = ['wiki', 'blog'].map((name) => issuer.replace('127.0.0.1', `${name}.localhost`));
const { browser } = await openPage();
const profile = (locale = 'en') => browser.newContext({ locale, viewport: { width: 375, height: 667 } });
const shows = (page, text) => page.getByText(text).first().waitFor({ timeout: 10000 });
const follow = (page, name) => page.getByRole('link', { name }).click();
async function signedIn(url, locale) {
  const page = await (await profile(locale)).newPage();
  await page.goto(url);
  await page.locator('[name=username]').fill('ann');
  await page.locator('[name=password]').fill(process.env.PASSWORD);
  await page.locator('button.main').click();
  await page.waitForLoadState();
  return page;
}
async function signInAtCompany(page, user) {
  await press(page, 'Continue with company');
  await page.locator('[name=login]').fill(user);
  await page.locator('[name=password]').fill('any');
  await press(page, 'Sign-in');
  await press(page, 'Continue');
}

const walks = {
  async 'restored tabs'() {
    const context = await profile(), tabs = await Promise.all([1, 2, 3].map(() => context.newPage()));
    await Promise.all(tabs.map((tab, index) => tab.goto(`${wiki}/${index}`)));
    for (const [index, tab] of tabs.entries()) {
      await signIn(tab, 'ann');
      await shows(tab, `ann at /${index}`);
    }
  },

  async 'a deep link, Back, and a bookmarked sign-in page'() {
    const page = await (await profile()).newPage(), link = `${wiki}/a%20b?c=d%26e#part`;
    await page.goto(link);
    const bookmark = page.url();
    await signIn(page, 'ann');
    assert.equal(page.url(), link);
    await page.goBack();
    await shows(page, /ann at \/a%20b|Username/);

    const later = await signedIn(bookmark);
    if (await later.getByRole('link', { name: 'Try again' }).count()) await follow(later, 'Try again');
    await shows(later, 'ann at /a%20b');
  },

  async 'a public page, a second host, and a session that ends while a page is open'() {
    const page = await signedIn(`${wiki}/edit`), other = await page.context().newPage();
    await other.goto(blog);
    await shows(other, 'nobody at /');
    await other.goto(`${blog}/drafts`);
    await other.goto(blog);
    await shows(other, 'ann at /');
    await other.goto(`${blog}/oauth/logout`);
    await press(other, 'Sign out');
    await other.goto(blog);
    await shows(other, 'nobody at /');
    await press(page, 'Save');
    await follow(page, 'Sign in');
    await signIn(page, 'ann');
    await shows(page, 'ann at /edit');
  },

  async 'an installed app, whose service worker passes requests on'() {
    const page = await signedIn(`${wiki}/start`);
    await page.evaluate(() => navigator.serviceWorker.register('/worker.js').then(() => navigator.serviceWorker.ready));
    await page.context().clearCookies();
    await page.goto(`${wiki}/start`);
    await signIn(page, 'ann');
    await shows(page, 'ann at /start');
  },

  async 'a step-up, and an app that is down'() {
    const page = await signedIn(wiki);
    await page.waitForTimeout(3200);
    await page.goto(`${wiki}/pay`);
    await signIn(page, 'ann');
    await shows(page, 'ann at /pay');
    await page.goto(`${wiki}/down`);
    await shows(page, 'Try again');
  },

  async 'another provider refuses, is gone back to, and is signed out of'() {
    const page = await (await profile()).newPage();
    await page.goto(`${wiki}/page`);
    await signInAtCompany(page, 'bob');
    await shows(page, 'bob@example.com');
    await follow(page, 'Use another account');
    let callback;
    page.on('request', (request) => { if (request.url().includes('/sign-in/company?code')) callback = request.url(); });
    await signInAtCompany(page, 'ann');
    await shows(page, 'company:ann at /page');
    await page.goto(callback);
    await shows(page, 'company:ann at /page');
    await page.goto(`${wiki}/oauth/logout`);
    await press(page, 'Sign out');
    await press(page, 'Yes, sign me out');
    await shows(page, 'You are signed out');
    await page.goto(`${wiki}/page`);
    await press(page, 'Continue with company');
    await page.locator('[name=login]').waitFor();
  },

  async 'a silent form_post in a frame'() {
    const page = await (await profile()).newPage();
    await page.goto(app);
    const posted = page.waitForRequest(`${app}/back`);
    const query = 'client_id=spa&response_type=code&scope=openid&prompt=none&response_mode=form_post';
    await page.evaluate((src) => document.body.append(Object.assign(document.createElement('iframe'), { src })), `${issuer}/oauth/authorize?${query}`);
    assert.match((await posted).postData(), /login_required/);
  },

  async "the pages, with the manual's theme"() {
    for (const locale of ['en', 'ko']) {
      const page = await signedIn(`${issuer}/oauth/authorize?client_id=spa&response_type=code&scope=openid+read&prompt=consent`, locale);
      await page.locator('button.main').click();
      const pages = { account: `${issuer}/oauth/account`, logout: `${issuer}/oauth/logout`, error: `${issuer}/oauth/authorize?client_id=x`, refused: `${wiki}/admin` };
      for (const [name, url] of Object.entries(pages)) {
        await page.goto(url);
        await look(page, `${locale}-${name}`);
      }
      for (const colorScheme of ['light', 'dark']) {
        await page.emulateMedia({ colorScheme });
        const [text, accent, card] = await page.locator('a.button').evaluate((link) =>
          [getComputedStyle(link).color, getComputedStyle(link).backgroundColor, getComputedStyle(link.closest('main')).backgroundColor]);
        assert.ok(Math.min(contrast(text, accent), contrast(accent, card)) >= 4.5, `${accent} fails AA in ${colorScheme}`);
      }
    }
  },
};

// WCAG 2, success criterion 1.4.3.
function contrast(...colors) {
  const linear = (value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
  const luminance = (color) => color.match(/\d+/g).slice(0, 3).reduce((sum, part, index) => sum + linear(part / 255) * [0.2126, 0.7152, 0.0722][index], 0.05);
  return Math.max(...colors.map(luminance)) / Math.min(...colors.map(luminance));
}

const failures = [];
for (const [name, walk] of Object.entries(walks)) {
  await walk().catch(async (error) => {
    const last = browser.contexts().at(-1).pages().at(-1);
    failures.push(`${name}: ${error.message}\nat ${last.url().slice(0, 90)}: ${await last.locator('body').innerText()}`);
  });
}
await browser.close();
assert.equal(failures.join('\n\n'), '');
console.log('passed');
