import { Test } from '@nestjs/testing';
import { CacheService, HybridCacheModule, memoryStore } from 'nestjs-hybrid-cache';
import { describeStoreContract } from 'nestjs-hybrid-cache/testing';
import { exercise } from './app.js';

it('works in one process', () => exercise(undefined));
it('works on Redis', () => exercise(process.env.REDIS_URL));
describeStoreContract('memoryStore', () => memoryStore(), { describe, it });

it("follows Jest's fake timers", async () => {
  jest.useFakeTimers();
  const app = await Test.createTestingModule({ imports: [HybridCacheModule.forRoot()] }).compile();
  const cache = app.get(CacheService);
  await cache.set('k', 1, { ttl: '1m' });
  jest.advanceTimersByTime(59_000);
  expect(await cache.get('k')).toBe(1);
  jest.advanceTimersByTime(1000);
  expect(await cache.get('k')).toBeUndefined();
  await app.close();
  jest.useRealTimers();
});
