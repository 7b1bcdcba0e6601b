// In the folder that `cargo doc` wrote, every link from one page of the manual to another leads to it.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { openPage } from './chromium.mjs';

const { browser, page } = await openPage({ javaScriptEnabled: true });
let followed = 0;
for (const folder of readdirSync(process.argv[2], { withFileTypes: true }).filter((entry) => entry.isDirectory())) {
  await page.goto(pathToFileURL(`${process.argv[2]}/${folder.name}/index.html`).href);
  const links = await page.$$eval('.docblock a[href]', (all) => all.map((link) => link.href));
  for (const url of links.map((link) => new URL(link))) {
    // Only docs.rs has the sources.
    if (url.protocol !== 'file:' || url.pathname.startsWith('/crate/')) continue;
    const html = readFileSync(url, 'utf8');
    assert.ok(!url.hash || html.includes(`id="${url.hash.slice(1)}"`), `${folder.name}: ${url}`);
    followed += 1;
  }
}
await browser.close();
assert.ok(followed > 50);
