import { expect, it } from 'vitest';
import { forTest } from '../support/fixtures.js';
import { startSample } from '../support/sample-app.js';
import { startRedis } from '../support/servers.mjs';
import { openPage } from './browser.js';

it('shows the cache at work, with no network', async () => {
  const { url } = await startSample({ REDIS_URL: (await forTest(startRedis())).url });
  const { page, problems, shows } = await openPage(url, { width: 1100, height: 740 });
  const press = async (name, result) => {
    await page.getByRole('button', { name, exact: true }).click();
    await shows('#result', result);
  };
  await shows('#tiers', 'Redis, which is up');
  await press('Read', 'MISS: Green tea, 100 g, 6.50');
  await press('Read', 'HIT');
  await press('Empty L1', 'L1 is empty');
  await press('Read', 'HIT');
  await shows('#l2Hits', /^1$/);
  await press('Update the price', 'Updated');
  await press('200 requests at once', '200 requests');
  await shows('#loads', /^2$/);

  await page.selectOption('#shop', 'south');
  await press('Read', 'MISS: Coffee beans, 1 kg, 18.90');
  await press('Try a 99% sale', '409: Rolled back: Coffee beans, 1 kg would cost 19 cents');
  await press('Read', 'HIT: Coffee beans, 1 kg, 18.90');
  await shows('#events', 'hit product:1 south');
  await press(
    'Update it, and forget to evict',
    /HIT: .* 18\.90\n.*\n.*mismatch at "price".*\nMISS: .* 19\.00/,
  );
  await shows('#events', 'mismatch product:1 south at price');
  await page.selectOption('#shop', 'north');
  await press('Read', 'HIT: Green tea');

  await press('Slow', 'slow');
  await press('Expire', 'Expired');
  await press('Read', 'STALE');
  await shows('#events', 'refreshEnd product:1');
  await press('Failing', 'failing');
  await press('Expire', 'Expired');
  await press('Read', 'STALE');
  await press('200 requests at once', '200 STALE');
  await shows('#staleHits', /^202$/);
  await shows('#events', 'failSafe product:1');

  const heights = (await page.getAttribute('[data-series=l1Hits]', 'points'))
    .split(' ')
    .map((point) => Number(point.split(',')[1]));
  expect(Math.min(...heights)).toBeLessThan(200);
  expect(await page.getAttribute('[data-mode=failing]', 'aria-pressed')).toBe('true');
  expect(problems).toEqual([]);
});
