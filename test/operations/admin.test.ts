// The routes behind the admin page. test/page has the page itself.
import { Injectable, Module, ValidationPipe, VersioningType } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import {
  CacheService,
  getCacheToken,
  HttpCacheInterceptor,
  HybridCacheModule,
  RateLimitInterceptor,
} from 'nestjs-hybrid-cache';
import { HybridCacheAdminModule } from 'nestjs-hybrid-cache/admin';
import { fileStore } from 'nestjs-hybrid-cache/file';
import { map } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { inTurn, PLATFORMS, startApp, startContext, window } from '../support/apps.js';
import { forTest, temporaryDirectory } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';

@Injectable()
class Operators {
  has = (name) => name === 'ann';
}

@Module({ providers: [Operators], exports: [Operators] })
class OperatorsModule {}

@Injectable()
class OperatorGuard {
  constructor(private readonly operators: Operators) {}

  canActivate(context) {
    return this.operators.has(context.switchToHttp().getRequest().headers['x-user']);
  }
}

const ANN = { 'x-user': 'ann' };
const FROM_PAGE = { ...ANN, 'x-hybrid-cache': '1', origin: 'http://shop.test' };
const READS = ['overview', 'entries', 'inspect?key=k', 'locks', 'limits'];
const CHANGES = ['delete?key=k', 'clear', 'mode?mode=off', 'unblock?key=k'];

describe.each(PLATFORMS)('%s', (platform) => {
  async function start({ readOnly, imports = [], ...more }: any = {}) {
    const admin = {
      path: 'ops/cache',
      guards: [OperatorGuard],
      imports: [OperatorsModule],
      readOnly,
    };
    const prepare = (app) => {
      app
        .setGlobalPrefix('api')
        .useGlobalPipes(new ValidationPipe({ whitelist: true, forbidNonWhitelisted: true }));
      app.enableVersioning({ type: VersioningType.URI, defaultVersion: '1' });
      app.enableCors({ origin: true, credentials: true });
    };
    const { app, call } = await startApp(platform, {
      imports: [HybridCacheAdminModule.forRoot(admin), ...imports],
      prepare,
      ...more,
    });
    const cache = app.get(CacheService);
    await cache.set('k', 'a cached value');
    return {
      app,
      cache,
      page: (headers = {}) => call('/api/ops/cache', headers),
      read: (route, headers = ANN) => call(`/api/ops/cache/api/${route}`, headers),
      change: (route, headers: any = FROM_PAGE) =>
        call(`/api/ops/cache/api/${route}`, headers, 'POST'),
    };
  }

  it('has every route behind the guards', async () => {
    const { page, read, change } = await start();
    const stranger = { ...FROM_PAGE, 'x-user': 'bo' };
    const all = (headers) =>
      Promise.all([
        page(headers),
        ...READS.map((route) => read(route, headers)),
        ...CHANGES.map((route) => change(route, headers)),
      ]);
    expect(new Set((await all(stranger)).map(({ status }) => status))).toEqual(new Set([403]));
    expect(new Set((await all(FROM_PAGE)).map(({ status }) => status))).toEqual(new Set([200]));
  });

  it("lets no other site's page change or read anything, whatever CORS allows", async () => {
    const { page, read, change, cache } = await start();
    const forged = [
      ANN,
      { ...FROM_PAGE, origin: 'http://evil.test' },
      { ...FROM_PAGE, origin: 'null' },
      { ...FROM_PAGE, origin: 'http://evil.test', 'x-forwarded-host': 'evil.test' },
      { ...FROM_PAGE, 'sec-fetch-site': 'same-site' },
    ];
    for (const headers of forged)
      for (const route of CHANGES) expect((await change(route, headers)).status).toBe(403);
    expect((await read('entries', forged[1])).status).toBe(403);
    for (const route of CHANGES) expect((await read(route, FROM_PAGE)).status).toBe(404);
    expect([await cache.has('k'), cache.stats().modes.cache.mode]).toEqual([true, 'on']);
    expect((await page(ANN)).headers['content-security-policy']).toContain(
      "frame-ancestors 'none'",
    );
  });

  it('changes nothing if it is read-only, and never shows a value', async () => {
    const { read, change, cache } = await start({ readOnly: true });
    for (const route of CHANGES) expect((await change(route)).status).toBe(403);
    for (const route of READS) expect((await read(route)).text).not.toContain('a cached value');
    expect((await read('entries')).json.entries).toMatchObject([{ key: 'k' }]);
    expect(await cache.has('k')).toBe(true);
  });

  it("is not cached, limited or wrapped by the app's interceptors, nor confined to the request's tenant", async () => {
    const wrap = { intercept: (_, next) => next.handle().pipe(map((data) => ({ data }))) };
    const { read, change, cache } = await start({
      options: { rateLimit: { limit: 1, window }, tenant: () => 'own' },
      providers: [
        { provide: APP_INTERCEPTOR, useValue: wrap },
        ...[HttpCacheInterceptor, RateLimitInterceptor].map((useClass) => ({
          provide: APP_INTERCEPTOR,
          useClass,
        })),
      ],
    });
    await cache.set('k', 1, { tenant: 'other' });
    const tenants = async () =>
      (await read('entries')).json.entries.map(({ tenant }) => tenant).sort();
    expect(await tenants()).toEqual(['other', 'own']);
    await change('delete?key=k&tenant=other');
    expect(await inTurn(2, tenants)).toEqual([['own'], ['own']]);
    expect((await read('overview')).json.methods.map(({ label }) => label)).toEqual(['unlabelled']);
  });

  it('acts on the cache that is named, and names each mistake', async () => {
    const { app, read, change, cache } = await start({
      imports: [HybridCacheModule.forRoot({ name: 'sessions', logger: false })],
    });
    await change('mode?cache=sessions&mode=off');
    expect(
      [cache, app.get(getCacheToken('sessions'))].map((one) => one.stats().modes.cache.mode),
    ).toEqual(['on', 'off']);
    expect((await read('overview')).json.caches).toEqual(['default', 'sessions']);
    const mistakes = [
      'clear?tennant=a',
      'clear?tenant=',
      'clear?cache=other',
      'mode?mode=of',
      'delete',
      'delete?startsWith=k',
    ];
    for (const route of mistakes)
      expect(await change(route)).toMatchObject({
        status: 400,
        json: { error: expect.any(String) },
      });
    expect((await read('constructor')).status).toBe(404);
    expect(await cache.has('k')).toBe(true);
  });

  it('says what a store cannot list', async () => {
    const { read } = await start({
      options: { store: fileStore({ directory: temporaryDirectory() }) },
    });
    expect((await read('entries')).json.error).toContain('cannot list');
    expect((await read('overview')).json.nodes).toHaveLength(1);
  });

  it.skipIf(!hasRedis)("shows its own node's figures while Redis is down", async () => {
    const redis = await forTest(startRedis());
    const { read, change } = await start({ options: { redis: redis.url } });
    await redis.stop();
    expect((await read('overview')).json).toMatchObject({
      nodes: [{ pid: process.pid }],
      problem: expect.stringContaining('Redis'),
    });
    expect((await change('mode?mode=off')).status).toBe(503);
  });
});

it('does not boot without guards, or without a cache', async () => {
  for (const options of [undefined, {}, { guards: [] }, { guards: OperatorGuard }] as any[])
    expect(() => HybridCacheAdminModule.forRoot(options)).toThrow(/needs `guards`/);
  const admin = HybridCacheAdminModule.forRoot({ guards: [{ canActivate: () => true }] });
  await expect(startContext({ options: null, imports: [admin] })).rejects.toThrow(
    /Import HybridCacheModule/,
  );
});
