import {
  CacheService,
  currentLock,
  LockService,
  memoryStore,
  RateLimitService,
  SerializationError,
  type BatchFactoryContext,
  type CacheEntry,
  type FactoryContext,
  type Lock,
  type RateLimitStatus,
  type WriteResult,
} from 'nestjs-hybrid-cache';
import { bootWith, failing, never } from './boot.js';
import { ENTRY, FORMS, LOCK, RULE } from './options.js';
import { outcome, pick, print } from './print.js';

const entry = (found: CacheEntry<unknown> | undefined) =>
  pick(found, 'value', 'stale', 'source', 'expiresAt');
const status = (found: RateLimitStatus) =>
  pick(found, 'allowed', 'limit', 'count', 'remaining', 'resetAt', 'resetInMs', 'retryAfterMs');

export async function useCache(): Promise<void> {
  const { app, clock } = await bootWith({ store: memoryStore() });
  const cache = app.get(CacheService);

  const load = ({ key, stale, signal, options }: FactoryContext<string>): string => {
    options.tags.push('loaded');
    return `${key} after ${stale?.value}, aborted: ${signal.aborted}`;
  };
  for (const pause of [0, 1000, 55_000, 1000, 65_000, 1000]) {
    await clock.advance(pause);
    print(`every option, ${pause} ms later`, entry(await cache.getOrSetEntry('k', load, ENTRY)));
  }
  await clock.advance('2m');
  const slow = cache.getOrSetEntry('k', never, ENTRY);
  await clock.advance('1m');
  print('soft timeout', entry(await slow));
  print('fail-safe', await cache.getOrSet('k', failing, ENTRY));
  await outcome(() => cache.getOrSet('bad', () => Promise.reject(new TypeError()), ENTRY));
  print('cached error', await outcome(() => cache.getOrSet('bad', () => 1, ENTRY)));
  const late = outcome(() => cache.getOrSet('late', never, { hardTimeout: '1s' }));
  await clock.advance('1s');
  print('hard timeout', await late);
  print('signal', await outcome(() => cache.getOrSet('x', never, { signal: AbortSignal.abort() })));
  for (const [index, form] of FORMS.entries()) {
    const read = () => cache.getOrSetEntry(`form ${index}`, () => index, form);
    print(`form ${index}`, (await read()).source, (await read()).source);
  }

  const batch = (missing: string[], { stale, skipStore }: BatchFactoryContext<number>) => {
    skipStore();
    return new Map(missing.map((key) => [key, stale.size]));
  };
  const writes: Record<string, () => Promise<WriteResult>> = {
    set: () => cache.set('a', new Date(5)),
    delete: () => cache.delete('a'),
    deleteMany: () => cache.deleteMany(['a', 'b']),
    expire: () => cache.expire('a'),
    deleteByTag: () => cache.deleteByTag('all'),
    expireByTag: () => cache.expireByTag(['all']),
    clear: () => cache.clear(),
    'clear L1': () => cache.clear({ l2: false }),
  };
  for (const [name, write] of Object.entries(writes)) {
    await cache.setMany(Object.entries({ a: 1, b: 2 }), ENTRY);
    const { synced } = await write();
    const left = entry(await cache.getEntry('a', { allowStale: true }));
    print(name, synced, left, await cache.has('a'), await cache.getMany<number>(['a', 'b']));
  }
  print('batch', await cache.getOrSetMany(['a', 'c'], batch), await cache.get<number>('c'));
  print('add and pull', await cache.add('n', 1), await cache.add('n', 2), await cache.pull('n'));
  print('count', await cache.increment('n', 5, { ttl: '1h' }), await cache.decrement('n'));

  const refused = { items: [() => {}] };
  const error: unknown = await cache.set('f', refused).catch((error: unknown) => error);
  print('refused', error instanceof SerializationError && [error.code, error.path]);
  print('uncached', await cache.add('f', refused, { rethrowSerialization: false }));
  cache.setDefaults({ ttl: '2h' });
  print('defaults', cache.name, cache.defaults.ttl);
  await app.close();
}

export async function useLimits(): Promise<void> {
  const { app, clock } = await bootWith();
  const limiter = app.get(RateLimitService);
  print('consume', status(await limiter.consume('k', RULE)));
  await limiter.refund('k', RULE);
  print('refund', status(await limiter.peek('k', RULE)));
  for (let call = 0; call < 3; call++) print('spend', status(await limiter.consume('k', RULE)));
  await clock.advance('2m');
  print('blocked', status(await limiter.consume('k', RULE)));
  await limiter.reset('k', RULE);
  print('reset', status(await limiter.peek('k', RULE)));
  for (const onStoreError of ['local', 'allow'] as const) {
    const rule = { limit: 1, window: 1000, algorithm: 'fixed-window', onStoreError } as const;
    print(onStoreError, status(await limiter.consume('k', rule)));
  }
  await app.close();
}

export async function useLocks(): Promise<void> {
  const { app, clock } = await bootWith();
  const locks = app.get(LockService);
  const lock: Lock = await locks.acquire('k', LOCK);
  const waiting = outcome(() => locks.acquire('k', LOCK));
  await clock.advance('1m');
  await lock.extend('1m');
  print('held', lock.key, lock.signal.aborted, await waiting, await locks.tryAcquire('k'));
  print('release', await lock.release(), await lock.release());
  {
    await using next = await locks.acquire('k');
    print('fencing token', next.fencingToken > lock.fencingToken);
  }
  print(
    're-entrant',
    await locks.withLock('k', () => locks.withLock('k', () => currentLock()?.key)),
  );
  const overrun = () =>
    locks.withLock('k', () => clock.advance('2s'), { ttl: '1s', autoExtend: false });
  print('lost', await outcome(overrun));
  await app.close();
}
