// node volumes.js URL TEXT...: finds a row of the page's volumes that has every text.
// CHROMIUM names the browser.

import { chromium } from "playwright-core";

const [url, ...texts] = process.argv.slice(2);
const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, args: ["--disable-gpu"] });
try {
  const page = await browser.newPage();
  await page.goto(url);
  const rows = texts.reduce((left, hasText) => left.filter({ hasText }), page.locator("#volumes tr"));
  await rows.waitFor({ timeout: 120_000 });
} finally {
  await browser.close();
}
