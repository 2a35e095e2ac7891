// Labels, modes and the Cache-Status header, through the decorators.
import { Controller, Get, Injectable, Param, Put, UseInterceptors } from '@nestjs/common';
import {
  Cached,
  CachePut,
  CacheService,
  HttpCacheInterceptor,
  HybridCacheHealthIndicator,
  memoryStore,
  NoCache,
  RateLimit,
  RateLimitService,
} from 'nestjs-hybrid-cache';
import { registerCacheMetrics } from 'nestjs-hybrid-cache/prometheus';
import { Registry } from 'prom-client';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS, startApp, window } from '../support/apps.js';

@Injectable()
class Reports {
  @Cached()
  async neverCalled() {}

  @Cached({ verify: false, label: 'pay "once"' })
  async pay() {}
}

@Controller()
class Shop {
  price = 1;

  @Get('price/:id')
  @Cached({
    key: (id) => `secret:${id}`,
    tags: ['prices'],
    skip: ({ headers }) => 'x-skip' in headers,
  })
  async find(@Param('id') _id: string) {
    return { price: this.price };
  }

  @Put('price/:id')
  @CachePut({ key: (id) => `secret:${id}` })
  async save(@Param('id') _id: string) {
    return { price: ++this.price };
  }

  @Get('limited')
  @RateLimit({ limit: 1, window, name: 'few' })
  limited() {
    return {};
  }
}

@Controller()
@UseInterceptors(HttpCacheInterceptor)
class Pages {
  runs = 0;

  @Get('page')
  page() {
    return { runs: ++this.runs };
  }

  @Get('health')
  @NoCache()
  health() {
    return {};
  }
}

describe.each(PLATFORMS)('%s', (platform) => {
  async function start(options = {}) {
    const metadata = { controllers: [Shop, Pages], providers: [Reports] };
    const started = await startApp(platform, {
      ...metadata,
      options: { store: memoryStore(), ...options },
    });
    return { ...started, cache: started.app.get(CacheService) };
  }

  it('lists each cached method and route, also one that was never called', async () => {
    const { call, cache } = await start();
    for (const path of ['/page', '/page', '/price/1', '/health']) await call(path);
    await call('/price/1', { 'x-skip': '1' });
    const rows = cache
      .methodStats()
      .map(({ label, hits, misses, bypasses, exempt }) => [
        label,
        [hits, misses, bypasses, exempt],
      ]);
    expect(Object.fromEntries(rows)).toEqual({
      'Reports.neverCalled': [0, 0, 0, false],
      'pay "once"': [0, 0, 0, true],
      'Shop.find': [0, 1, 1, false],
      'Pages.page': [1, 1, 0, false],
    });
  });

  it('says in Cache-Status why a request missed, and only if asked to', async () => {
    const { call, cache } = await start({ cacheStatusHeader: true });
    const status = async (headers = {}) =>
      (await call('/price/1', headers)).headers['cache-status'];
    const seen = [await status(), await status(), await status({ 'x-skip': '1' })];
    await cache.deleteByTag('prices');
    seen.push(await status());
    await cache.expire('secret:1');
    seen.push(await status());
    await cache.setMode('off');
    expect([...seen, await status()]).toEqual([
      'hybrid-cache; fwd=miss; detail=absent',
      'hybrid-cache; hit',
      'hybrid-cache; fwd=bypass; detail=skip',
      'hybrid-cache; fwd=miss; detail=invalidated',
      'hybrid-cache; fwd=stale; detail=expired',
      'hybrid-cache; fwd=bypass; detail=off',
    ]);
    expect((await (await start()).call('/price/1')).headers).not.toHaveProperty('cache-status');
  });

  it.each(['off', 'shadow'])("runs a route's handler for each request under '%s'", async (mode) => {
    const { call, cache } = await start();
    await call('/page');
    await cache.setMode(mode, { label: 'Pages.page' });
    const answers = await inTurn(2, () => call('/page'));
    expect(answers.map(({ json, cache: header }) => [json.runs, header])).toEqual([
      [2, 'BYPASS'],
      [3, 'BYPASS'],
    ]);
  });

  it("deletes the key of a put under 'off'", async () => {
    const { call, cache } = await start();
    await call('/price/1');
    await cache.setMode('off');
    await call('/price/1', {}, 'PUT');
    expect(await cache.has('secret:1')).toBe(false);
    await cache.setMode('on');
    expect((await call('/price/1')).json).toEqual({ price: 2 });
  });

  it("sends no limit's headers for a rule in shadow mode", async () => {
    const { app, call } = await start();
    await app.get(RateLimitService).setMode('shadow', { name: 'few' });
    for (const { status, headers } of await inTurn(2, () => call('/limited'))) {
      expect(status).toBe(200);
      expect(Object.keys(headers).filter((name) => /limit|retry/.test(name))).toEqual([]);
    }
  });

  it('shows the figures and the modes in the metrics and the health check', async () => {
    const { app, call, cache } = await start();
    const [registry, health] = [new Registry(), app.get(HybridCacheHealthIndicator)];
    registerCacheMetrics(cache, { registry });
    await inTurn(3, () => call('/price/1'));
    expect(health.check().cache).not.toHaveProperty('modes');
    await cache.setMode('off');
    await app.get(RateLimitService).setMode('shadow', { name: 'few' });
    expect(health.check().cache).toMatchObject({ status: 'up', modes: { cache: { mode: 'off' } } });
    expect((await registry.metrics()).split('\n')).toEqual(
      expect.arrayContaining([
        'hybrid_cache_method_hits_total{cache="default",method="Shop.find"} 2',
        'hybrid_cache_method_misses_total{cache="default",method="Shop.find",reason="absent"} 1',
        'hybrid_cache_method_entries{cache="default",method="Shop.find"} 1',
        'hybrid_cache_method_mode{cache="default",method="Shop.find"} 2',
        'hybrid_cache_method_mode{cache="default",method="pay \\"once\\""} 0',
        'hybrid_cache_mode{cache="default",of="cache"} 2',
        'hybrid_cache_rule_mode{cache="default",rule="few"} 1',
      ]),
    );
  });
});
