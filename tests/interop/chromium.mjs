// A phone-sized Chromium with scripts off. Set SCREENSHOTS to a folder to keep pictures.
import assert from 'node:assert/strict';
import { execSync } from 'node:child_process';
import { chromium } from 'playwright-core';

export async function openPage(options = {}) {
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? execSync('command -v chromium').toString().trim(),
    args: ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'],
  });
  const page = await browser.newPage({
    javaScriptEnabled: false,
    viewport: { width: 375, height: 667 },
    deviceScaleFactor: 2,
    ...options,
  });
  return { browser, page };
}

export async function signIn(page, user, password = process.env.PASSWORD) {
  await page.getByLabel('Username').fill(user);
  await page.getByLabel('Password').fill(password);
  await press(page, 'Sign in');
}

export async function press(page, name) {
  await page.getByRole('button', { name, exact: true }).click();
  await page.waitForLoadState();
}

// Checks that the page has its style in both schemes, and fits the screen.
export async function look(page, name) {
  const backgrounds = new Set();
  for (const colorScheme of ['light', 'dark']) {
    await page.emulateMedia({ colorScheme });
    backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is too wide`);
    if (process.env.SCREENSHOTS) {
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${colorScheme}.png`, fullPage: true });
    }
  }
  assert.equal(backgrounds.size, 2, `${name} has no dark style`);
}
