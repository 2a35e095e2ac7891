import { Injectable } from '@nestjs/common';
import {
  Cached,
  CacheEvict,
  CachePut,
  currentLock,
  HybridCacheModule,
  LockService,
  RateLimit,
  RateLimitExceededError,
  WithLock,
  type CachedOptions,
  type CacheEvictOptions,
  type CachePutOptions,
  type RateLimitOptions,
  type WithLockOptions,
} from 'nestjs-hybrid-cache';
import { lastValueFrom, Observable, of } from 'rxjs';
import { bootWith } from './boot.js';
import { ENTRY, LOCK, RULE } from './options.js';
import { outcome, print } from './print.js';

const cached: CachedOptions = { ...ENTRY, cache: 'other' };
const put: CachePutOptions = { ...ENTRY, key: 'product:1', cache: 'default' };
const evict: CacheEvictOptions = { all: true, cache: 'other' };
const limited: RateLimitOptions = { ...RULE, cache: 'other' };
const locked: WithLockOptions = { ...LOCK, key: 'job', onBusy: 'wait', cache: 'default' };

@Injectable()
class Products {
  runs = 0;
  readonly prefix = 'product';

  @Cached({
    key(id) {
      return `${this.prefix}:${id.toFixed()}`;
    },
    tags: (id) => [`shelf:${id}`],
  })
  async find(_id: number): Promise<number> {
    return ++this.runs;
  }

  @Cached(cached)
  async list(_filter: { a: number; b: number }): Promise<number> {
    return ++this.runs;
  }

  @Cached('1m')
  watch(): Observable<number> {
    return of(++this.runs);
  }

  @CachePut(put)
  async reset(): Promise<number> {
    return 0;
  }

  @CachePut({ key: (id) => `product:${id}`, tags: (id) => [`shelf:${id}`] })
  async save(id: number): Promise<number> {
    return -id;
  }

  @CacheEvict({ key: (id) => [`product:${id}`] })
  async remove(_id: number): Promise<void> {}

  @CacheEvict({ tags: (id) => [`shelf:${id}`] })
  @CacheEvict(evict)
  async empty(_id: number): Promise<void> {}

  @RateLimit(limited)
  @RateLimit({ limit: 3, window: '1m', key: (user) => user, cost: (_user, count) => count })
  async order(_user: string, count: number): Promise<number> {
    return count;
  }

  @WithLock(locked)
  async queued(): Promise<string | undefined> {
    return currentLock()?.key;
  }

  @WithLock({ key: (name) => name, onBusy: 'skip' })
  async skipped(name: string): Promise<string | undefined> {
    return name;
  }

  @WithLock({ key: 'job', onBusy: 'throw' })
  async refused(): Promise<void> {}
}

export async function useDecorators(): Promise<void> {
  const imports = [HybridCacheModule.forRoot({ name: 'other', defaults: { ttl: '1h' } })];
  const { app, clock } = await bootWith({}, { imports, providers: [Products] });
  const products = app.get(Products);
  const lists = async () => [
    await products.list({ a: 1, b: 2 }),
    await products.list({ a: 1, b: 2 }),
  ];

  print('@Cached', await products.find(1), await products.find(1), await lists());
  print('Observable', await lastValueFrom(products.watch()), await lastValueFrom(products.watch()));
  print('@CachePut', await products.reset(), await products.find(1));
  print('@CachePut by arguments', await products.save(1), await products.find(1));
  print('@CacheEvict key', await products.remove(1), await products.find(1));
  print('@CacheEvict tags, all', await products.empty(1), await products.find(1), await lists());

  print('@RateLimit', await products.order('ann', 3));
  const error: unknown = await products.order('ann', 1).catch((error: unknown) => error);
  print('over', error instanceof RateLimitExceededError && [error.key, error.status.limit]);

  const lock = await app.get(LockService).acquire('job');
  const queued = products.queued();
  print('busy', await products.skipped('job'), await outcome(() => products.refused()));
  await lock.release();
  await clock.advance('1s');
  print('@WithLock', await queued, await products.skipped('free'));
  await app.close();
}
