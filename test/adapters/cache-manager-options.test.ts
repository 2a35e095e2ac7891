import { CACHE_MANAGER } from '@nestjs/cache-manager';
import { Inject, Injectable, Module } from '@nestjs/common';
import { HybridCacheManagerModule } from 'nestjs-hybrid-cache/cache-manager';
import { expect, it } from 'vitest';
import { startContext } from '../support/apps.js';

@Injectable()
class Settings {
  ttl = '60000';
  createCacheOptions() {
    return { ttl: this.ttl };
  }
}
@Module({ providers: [Settings], exports: [Settings] })
class SettingsModule {}
const useFactory = async ({ ttl }) => ({ ttl });

it.each([
  ['useFactory', { imports: [SettingsModule], inject: [Settings], useFactory }],
  ['extraProviders', { extraProviders: [Settings], inject: [Settings], useFactory }],
  ['useClass', { useClass: Settings, isGlobal: true }],
  ['useExisting', { imports: [SettingsModule], useExisting: Settings }],
])('takes its TTL through %s', async (_way, options) => {
  const app = await startContext({ imports: [HybridCacheManagerModule.registerAsync(options)] });
  const cache = app.get(CACHE_MANAGER);
  await cache.set('k', 1);
  expect(Math.round(((await cache.ttl('k')) - Date.now()) / 20_000)).toBe(3);
});

it.each(['register', 'registerAsync'])(
  '%s keeps to one module with `isGlobal: false`',
  async (form) => {
    @Injectable()
    class Outsider {
      constructor(@Inject(CACHE_MANAGER) readonly cache) {}
    }
    @Module({ providers: [Outsider] })
    class Elsewhere {}
    const startWith = (isGlobal) => {
      const options = { isGlobal, ...(form === 'registerAsync' && { useClass: Settings }) };
      return startContext({ imports: [HybridCacheManagerModule[form](options), Elsewhere] });
    };
    expect((await startWith(true)).get(Outsider).cache).toBeDefined();
    await expect(startWith(false)).rejects.toThrow(/CACHE_MANAGER/);
  },
);

it.each([
  [{ stores: [] }, /no `stores`.*`redis` or `store` in HybridCacheModule.forRoot/],
  [{ max: 10 }, /`memory.maxEntries`/],
  [{ cache: 'other' }, /Pass it to HybridCacheManagerModule.registerAsync\(\) itself/],
])('says where %j went', async (options, message) => {
  const imports = [HybridCacheManagerModule.registerAsync({ useFactory: () => options })];
  await expect(startContext({ imports })).rejects.toThrow(message);
});

it('needs one source of options', () => {
  expect(() => HybridCacheManagerModule.registerAsync({})).toThrow(/needs one of `useFactory`/);
});
