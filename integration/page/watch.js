// node watch.js URL ARRAY: watches the status page in headless Chromium while parts of the array
// fail. The array has two drives a library, is under load, and has markup in library 2's path.
// CHROMIUM names the browser.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const [url, array] = process.argv.slice(2);
/** @param {string} words */
const fault = (words) => execFileSync("railyard-fault", [array, ...words.split(" ")]);
/** @type {{ path: string }[]} */
const libraries = JSON.parse(String(execFileSync("railyard", ["status", array, "--json"]))).libraries;

const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM,
  args: ["--disable-gpu", "--disable-quic"],
});
try {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  page.setDefaultTimeout(120_000);
  /** @type {string[]} */
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("console", (message) => message.type() === "error" && complaints.push(message.text()));
  page.on("request", (request) => {
    const own = request.method() === "GET" && request.url().startsWith(url);
    if (!own) complaints.push(`${request.method()} ${request.url()}`);
  });
  const see = (/** @type {string} */ selector) => page.locator(selector).first().waitFor();

  await page.goto(url);
  await see("#state.healthy");
  await see(".answer.safe.good:has-text('Yes')");
  await see(".answer.room b:text-matches('^[0-9.]+ [kMGT]B$')");
  await see(".answer.disks:has-text('None')");
  await see(".answer.backup:has-text('Never')");
  assert.equal(await page.locator(".library").count(), libraries.length);
  await see(".picker:has-text('moving')");
  await page.waitForFunction(() =>
    [...document.querySelectorAll(".hand")].some(
      (hand) => Number.parseFloat(getComputedStyle(hand).translate.split(" ")[1]) < -10,
    ),
  );
  await see("#written-rate:text-matches('^[1-9]')");

  fault("kill drive 1.0");
  fault("kill picker 2");
  await see("#state.degraded");
  await see(".library:nth-child(2).online .drive.failed:has-text('Drive 0')");
  await see(".library:nth-child(3).failed .picker.failed");
  // Only where the picker rests is a disc sure to be seen in its drive.
  await see(".library:nth-child(3) .drive.loaded");
  await see(".answer.safe:has-text('at risk')");
  await see(".answer.disks.bad b:text-is('Library 2')");
  await see("#troubles code:has-text('repair picker 2')");
  await see(".library:nth-child(3) .slot.stale");
  await see("#events .WARN:has-text('drive 1.0 has failed')");
  const colour = await page
    .locator(".picker.failed")
    .evaluate((picker) => getComputedStyle(picker).backgroundColor);
  const [red, green, blue] = (colour.match(/\d+/g) ?? []).map(Number);
  assert.ok(red > 2 * Math.max(green, blue), `a failed picker is ${colour}`);

  assert.equal(await page.locator(".library .path").nth(2).textContent(), libraries[2].path);
  assert.equal(await page.locator("main img, main script, #troubles img, #answers img").count(), 0);
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  const cell = await page.locator(".shelf .slot").first().boundingBox();
  assert.ok(cell && cell.width >= 6, "the slots are too small to see");

  await page.setViewportSize({ width: 390, height: 800 });
  const top = async (/** @type {number} */ library) => {
    const box = await page.locator(".library").nth(library).boundingBox();
    return box?.y ?? Infinity;
  };
  const answers = await page.locator("#answers").boundingBox();
  const bottom = answers ? answers.y + answers.height : Infinity;
  assert.ok(bottom <= Math.min(800, await top(2)), "the answers are not on a phone's first screen, above the robots");
  assert.ok((await top(2)) < (await top(0)), "on a phone the failed library does not come first");
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));

  fault("clear");
  await see("#events :text('library 2 is back in service')");
  await page.locator(".picker.failed").waitFor({ state: "detached" });
  assert.deepEqual(complaints, []);
} finally {
  await browser.close();
}
