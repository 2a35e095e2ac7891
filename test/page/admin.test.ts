// The admin page in Chromium. With SCREENSHOTS set to a folder, it also saves what it saw.
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { startShop } from '../operations/support.js';
import { inTurn } from '../support/apps.js';
import { forTest } from '../support/fixtures.js';
import { startSample } from '../support/sample-app.js';
import { startRedis } from '../support/servers.mjs';
import { openPage } from './browser.js';

const DESKTOP = { width: 1200, height: 800 };
const PHONE = { width: 360, height: 740 };
const MARKUP = '<img src=x onerror="alert(1)"><b>';

async function open(url, viewport) {
  const opened = await openPage(url, viewport);
  const { page, problems } = opened;
  page.on('dialog', (dialog) =>
    dialog.type() === 'confirm' ? dialog.accept() : problems.push(dialog.message()),
  );
  page.on('console', (message) => message.type() === 'error' && problems.push(message.text()));
  return {
    ...opened,
    tab: (name) => page.getByRole('link', { name }).click(),
    press: (name, within = 'body') =>
      page.locator(within).getByRole('button', { name, exact: true }).click(),
    look: async (name) => {
      expect(await page.evaluate('document.documentElement.scrollWidth <= innerWidth'), name).toBe(
        true,
      );
      const { SCREENSHOTS } = process.env;
      if (SCREENSHOTS) await page.screenshot({ path: join(SCREENSHOTS, `${name}.png`) });
    },
  };
}

it(
  'is mounted in the sample app, at the address that it prints',
  { timeout: 120_000 },
  async () => {
    const app = await startSample();
    const [url] = /http\S+cache-admin/.exec(app.output);
    const { problems, shows, look } = await open(url, DESKTOP);
    await shows('#summary', '1 node, with no shared store');
    const { token } = (await app.call('/login', 'POST', { user: 'demo', password: 'demo' })).json;
    // A picture needs a longer history.
    for (const end = Date.now() + (process.env.SCREENSHOTS ? 55_000 : 0); ;) {
      await inTurn(30, (at) => app.call(`/products/${1 + (at % 3)}`));
      await inTurn(8, () => app.call('/products'));
      await app.call('/me', 'GET', undefined, { authorization: `Bearer ${token}` });
      for (const id of [1, 2]) await app.call(`/products/${id}`, 'PATCH', { price: 700 });
      if (Date.now() >= end) break;
    }
    await shows('#scale', /Up to [\d.]+ calls a second/);
    await look('sample');
    expect(problems).toEqual([]);
  },
);

it('says what to do while nothing is cached, and offers no change if it is read-only', async () => {
  const { url } = await startShop({ unusedMethods: -1, readOnly: true });
  const { page, problems, shows, tab, look } = await open(`${url}/cache-admin/`, DESKTOP);
  await shows('#method-table', 'Nothing is cached yet');
  await look('empty');
  expect(await page.getByRole('button', { name: 'off' }).isDisabled()).toBe(true);
  await tab('Entries');
  await shows('#entry-table', 'No such entry');
  expect(await page.getByRole('button').allTextContents()).toEqual(['on', 'shadow', 'off', 'Find']);
  expect(problems).toEqual([]);
});

it('says what to do about wrong hits, and names them before it switches their method on', async () => {
  const shop = await startShop({ mode: 'shadow' });
  const { page, problems, shows, look } = await open(`${shop.url}/cache-admin`, DESKTOP);
  // Each run of this route gives another answer.
  await inTurn(2, () => shop.get('/search'));
  await shows(
    '#notices',
    /Shop\.search has had 1 wrong hit, the last on "search" .* A write has not/,
  );
  await look('wrong');
  const asked = page.waitForEvent('dialog');
  await page.getByLabel('Mode of Shop.search').selectOption('on');
  expect((await asked).message()).toMatch(/1 wrong hit.*\nSet Shop\.search to "on"/);
  await shows('#message', 'Shop.search is now on');
  expect(problems).toEqual([]);
});

it.each([
  ['desktop', DESKTOP],
  ['phone', PHONE],
])('handles an incident on two nodes with 200 methods, on a %s', async (device, viewport) => {
  const options = { redis: (await forTest(startRedis())).url, unusedMethods: 197 };
  const [a, b] = await Promise.all([startShop(options), startShop(options)]);
  const { page, problems, shows, tab, press, look } = await open(`${a.url}/cache-admin`, viewport);
  await shows('#summary', '2 nodes on Redis');
  const odd = `/products/${encodeURIComponent(MARKUP + 'x'.repeat(200))}`;
  for (const node of [a, b, a, b])
    await Promise.all([
      node.get('/products/1', 'north'),
      node.get(odd, MARKUP),
      node.get('/search'),
    ]);
  await shows('#method-table tbody tr', /Shop\.product.*75\.0%.*absent 2/);
  expect(await page.locator('#method-table tbody tr').count()).toBe(200);
  expect(await page.locator('#chart rect').count()).toBeGreaterThan(1);
  await look(`${device}-methods`);

  await tab('Entries');
  await shows('#entry-table', `product:${MARKUP}`);
  await look(`${device}-entries`);
  await page.getByLabel('Tenant').fill('north');
  await press('Find', '#find');
  await press('Clear this tenant');
  await shows('#entry-table', 'No such entry');
  expect([(await b.get('/products/1', 'north')).cache, (await b.get(odd, MARKUP)).cache]).toEqual([
    'MISS',
    'HIT',
  ]);
  await page.getByLabel('Tenant').fill(MARKUP);
  await press('Find', '#find');
  await shows('#entry-table', MARKUP);
  await press('Delete', '#entry-table');
  await shows('#entry-table', 'No such entry');
  await b.get(odd, MARKUP);
  await tab('Methods');
  await page.getByLabel('Filter methods').fill('product');
  await shows('#miss-table', `invalidated by the key product:${MARKUP}`);

  await page.getByLabel('Mode of Shop.product').selectOption('off');
  await shows('#notices', 'Shop.product is off');
  expect([(await b.get('/products/1')).cache, (await b.get('/search')).cache]).toEqual([
    'BYPASS',
    'HIT',
  ]);
  await press('off', '#cache-mode');
  await shows('#notices', /The cache is off.*Shop\.pay/);
  expect((await b.get('/search')).cache).toBe('BYPASS');
  await look(`${device}-off`);
  await press('on', '#cache-mode');
  await shows('#message', 'The cache is now on');
  expect((await b.get('/search')).cache).toBe('HIT');

  await b.post(`/hold/${encodeURIComponent(MARKUP)}`);
  await tab('Locks');
  await shows('#lock-table', `process ${b.pid}`);
  await look(`${device}-locks`);
  await inTurn(3, () => b.post('/login'));
  await tab('Limits');
  await shows('#limit-table', /ip:127\.0\.0\.1.*login.*of 2blocked until/);
  await shows('#refusal-table', 'told to wait');
  await look(`${device}-limits`);
  await press('Unblock');
  await shows('#limit-table', 'No such client');
  expect((await b.post('/login')).status).toBe(201);

  expect(await page.locator('main img, main b').count()).toBe(0);
  expect(problems).toEqual([]);
});
