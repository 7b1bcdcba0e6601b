import { look, openPage, press, signIn } from './chromium.mjs';

const [verificationUri, userCode] = process.argv.slice(2);
const { browser, page } = await openPage();
const enter = async (code) => {
  await page.getByLabel('The code on your device').fill(code);
  await press(page, 'Continue');
};

await page.goto(verificationUri);
await signIn(page, 'ann');
await enter('bbbb bbbb');
await page.getByRole('alert').waitFor();
await look(page, 'device-code');
await enter(userCode.toLowerCase().replace('-', ' '));
await page.getByText(userCode).waitFor();
await look(page, 'device-consent');
await press(page, 'Allow');
await page.getByRole('heading', { name: 'Device connected' }).waitFor();

await browser.close();
console.log('passed');
