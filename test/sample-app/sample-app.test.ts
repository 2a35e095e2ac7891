import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { createDatabase } from '../postgres/support.js';
import { inTurn } from '../support/apps.js';
import { forTest, temporaryDirectory } from '../support/fixtures.js';
import { startSample } from '../support/sample-app.js';
import { hasPostgres, hasRedis, startPostgres, startRedis, until } from '../support/servers.mjs';
import { times } from '../support/world.js';

describe('the sample app', () => {
  it('runs with no services, on loopback, and counts a known workload at /metrics', async () => {
    const { url, call } = await startSample({ REPORT_SCHEDULE: '0 0 1 1 *' });
    expect(url).toMatch(/^http:\/\/127\.0\.0\.1:/);
    expect((await inTurn(3, () => call('/products/1'))).map(({ cache }) => cache)).toEqual([
      'MISS',
      'HIT',
      'HIT',
    ]);
    expect((await call('/products/99')).status).toBe(404);
    await call('/demo/expire', 'POST');
    await call('/demo/database', 'PUT', { mode: 'failing' });
    expect((await call('/products/1')).cache).toBe('STALE');
    await call('/demo/database', 'PUT', { mode: 'normal' });
    await inTurn(7, () => call('/products/search?q=tea'));
    await call('/products/2/reservations', 'POST');

    const { text } = await call('/metrics');
    const samples = [
      'hits_total{cache="default",layer="l1"} 3',
      'hits_total{cache="default",layer="l2"} 0',
      'misses_total{cache="default"} 2',
      'hit_ratio{cache="default"} 0.6',
      'stale_serves_total{cache="default"} 1',
      'entries{cache="default"} 1',
      'loads_total{cache="default"} 3',
      'verified_total{cache="default"} 2',
      'load_errors_total{cache="default"} 2',
      'load_duration_seconds_count{cache="default",outcome="success"} 1',
      'limit_decisions_total{cache="default",outcome="allowed"} 5',
      'limit_decisions_total{cache="default",outcome="refused"} 2',
      'lock_wait_seconds_count{cache="default"} 1',
    ];
    expect(text.split('\n')).toEqual(
      expect.arrayContaining(samples.map((sample) => `hybrid_cache_${sample}`)),
    );
    expect(text).not.toContain('product');
  });

  it('keeps two shops apart, and caches nothing of a sale that is rolled back', async () => {
    const { call } = await startSample();
    const prices = (path) =>
      inTurn(
        2,
        async (i) =>
          (await call(path, 'GET', undefined, { 'x-shop': ['north', 'south'][i] })).json.price,
      );
    const sale = async (percent) => (await call('/products/sale', 'POST', { percent })).status;
    expect(await sale(99)).toBe(409);
    expect([await prices('/products/cheapest'), await prices('/products/1')]).toEqual([
      [650, 1890],
      [650, 1890],
    ]);
    expect(await times(2, () => sale(50))).toEqual([201, 201]);
    expect([await prices('/products/cheapest'), await prices('/products/1')]).toEqual([
      [163, 1890],
      [163, 1890],
    ]);
    expect((await call('/products/1', 'GET', undefined, { 'x-shop': 'west' })).status).toBe(400);
  });

  it('fails a read that a forgotten eviction has outdated, and heals it', async () => {
    const { call } = await startSample();
    await call('/products/1');
    await call('/demo/change-without-eviction', 'POST');
    const [found, healed] = await inTurn(2, () => call('/products/1'));
    expect([found.status, healed.json.price]).toEqual([500, 660]);
    expect((await call('/metrics')).text).toContain(
      'hybrid_cache_mismatches_total{cache="default"} 1',
    );
  });

  it('limits logins, and caches /me for each user', async () => {
    const { call } = await startSample();
    const login = (user, password = user) => call('/login', 'POST', { user, password });
    const tokens = [(await login('demo')).json.token, (await login('guest')).json.token];
    const me = (index) =>
      call('/me', 'GET', undefined, { authorization: `Bearer ${tokens[index % 2]}` });
    expect((await inTurn(4, me)).map(({ cache, json }) => `${cache} ${json.user}`)).toEqual([
      'MISS demo',
      'MISS guest',
      'HIT demo',
      'HIT guest',
    ]);
    await login('demo');
    expect((await me(0)).json.sessions).toBe(2);
    expect((await inTurn(3, () => login('demo', 'wrong'))).map(({ status }) => status)).toEqual([
      401, 401, 429,
    ]);
  });

  it.skipIf(!hasRedis)('shares its cache, limit, lock and job between two processes', async () => {
    const redis = await forTest(startRedis());
    const env = {
      REDIS_URL: redis.url,
      DATABASE_FILE: join(temporaryDirectory(), 'shared.db'),
      REPORT_SCHEDULE: '* * * * * *',
    };
    const apps = [await startSample(env), await startSample(env)];
    const [a, b] = apps;

    expect([(await a.call('/products/1')).cache, (await b.call('/products/1')).cache]).toEqual([
      'MISS',
      'HIT',
    ]);
    await a.call('/products/1', 'PATCH', { price: 999 });
    await until(async () => (await b.call('/products/1')).json.price === 999, 3000);

    const searches = await inTurn(6, (i) => apps[i % 2].call('/products/search?q=tea'));
    expect(searches.map(({ status }) => status)).toEqual([200, 200, 200, 200, 200, 429]);
    expect(Number(searches[5].headers['retry-after'])).toBeGreaterThan(0);

    const reservations = await times(50, (i) =>
      apps[i % 2].call('/products/1/reservations', 'POST'),
    );
    expect(
      new Set(reservations.filter(({ status }) => status === 201).map(({ json }) => json.left))
        .size,
    ).toBe(20);
    expect(reservations.filter(({ json }) => json.message === 'Sold out.')).toHaveLength(30);
    await until(async () => (await b.call('/products/1')).json.stock === 0, 3000);

    const health = async () => (await b.call('/health')).json.details.cache;
    expect(await health()).toMatchObject({ status: 'up', state: 'healthy', l2: 'up' });
    await until(() => (a.output + b.output).includes('wrote the stock report'));
    await redis.kill();
    await until(async () =>
      (await b.call('/metrics')).text.includes(
        'hybrid_cache_breaker_state{cache="default",target="l2"} 2',
      ),
    );
    expect(await health()).toMatchObject({ status: 'up', state: 'degraded', l2: 'down' });
    expect([
      (await b.call('/products/1')).cache,
      (await b.call('/products/1/reservations', 'POST')).status,
    ]).toEqual(['HIT', 503]);
    expect((a.output + b.output).match(/wrote the stock report/g)).toHaveLength(1);
  });
});

it.skipIf(!hasPostgres)(
  "the sample app's notes follow the line that it prints for psql",
  async () => {
    const database = await createDatabase(await forTest(startPostgres()), '');
    const app = await startSample({ DATABASE_URL: database.url });
    const read = async () => {
      const { cache, json } = await app.call('/notes/1');
      return `${cache} ${json.text}`;
    };
    expect(await inTurn(2, read)).toEqual(['MISS Order more tea', 'HIT Order more tea']);
    await app.call('/notes/1', 'PUT', { text: 'Saved' });
    expect(await read()).toBe('MISS Saved');
    await database.run(/psql "\$DATABASE_URL" -c "(.*)"/.exec(app.output)[1]);
    await until(async () => (await read()) === 'HIT Changed in psql');
    expect((await app.call('/health')).json.details.cache.tracker).toBe('up');
    expect((await app.call('/metrics')).text).toContain(
      'hybrid_cache_tracker_down{cache="default"} 0',
    );
  },
);
