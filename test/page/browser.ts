import { chromium } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';
import { findBinary } from '../support/binaries.mjs';

const QUIET = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
];

/** `problems` gathers the page's errors, and its requests to any other origin. */
export async function openPage(url, viewport) {
  const executablePath =
    process.env.CHROMIUM ??
    ['chromium', 'chromium-browser', 'google-chrome'].map((name) => findBinary(name)).find(Boolean)
      ?.command;
  if (!executablePath)
    throw new Error('Chromium was not found. Install it, or set CHROMIUM to its path.');
  const browser = await chromium.launch({ executablePath, args: QUIET });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport });
  const problems = [];
  const { origin } = new URL(url);
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('request', (request) => request.url().startsWith(origin) || problems.push(request.url()));
  await page.goto(url);
  const shows = (selector, text) =>
    expect.poll(() => page.textContent(selector), { timeout: 10_000 }).toMatch(text);
  return { page, problems, shows };
}
