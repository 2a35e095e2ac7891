// The works on lists of orders and on routes. `works.mjs` says what the fields mean.
import { atLeast } from './targets.mjs';

const BY_HAND = 'ioredis with JSON';
/** With up to 16 calls in flight, each of these is faster without auto-pipelining. */
const unpipelined = (name) => `${name}, no auto-pipelining`;
const ON_REDIS = [
  unpipelined('bentocache'),
  'cache-manager',
  'cacheable',
  unpipelined('layered-loader'),
];
const COPYING = ['bentocache', 'cache-manager, cloning', 'cacheable, cloning'];
const NAMES = {
  entities: '50 entities',
  order: 'one entity',
  document: 'a mixed document',
  dictionary: 'a dictionary',
};

const inMemory = (run, how, value, target) => ({
  title: `Memory hit, ${NAMES[value]}, ${how}`,
  unit: '/s',
  run,
  given: { value },
  warmUp: 2,
  subjects: ['ours', 'JSON.parse', ...COPYING],
  targets: [atLeast(target, 'ours', ['JSON.parse'])],
});

/** `target` is against ioredis with JSON. */
const onRedis = (run, what, value, lanes, target) => ({
  title: `${what}, ${NAMES[value]}, ${lanes === 1 ? 'one call at a time' : `${lanes} in flight`}`,
  unit: '/s',
  run,
  given: { value, lanes },
  subjects: ['ours', unpipelined(BY_HAND), ...ON_REDIS],
  targets: [atLeast(target, 'ours', [unpipelined(BY_HAND)], BY_HAND)],
});

const ROUTES = {
  routes: {
    title: 'Route, one entity',
    unit: '/s',
    run: 'route',
    given: { value: 'order' },
    warmUp: 4,
    subjects: [
      'bare route',
      'undecorated, module imported',
      '@Cached',
      'CacheInterceptor',
      '@RateLimit',
      '@nestjs/throttler',
    ],
    targets: [
      atLeast(0.98, 'undecorated, module imported', ['bare route']),
      atLeast(0.9, '@Cached', ['bare route']),
      atLeast(1, '@Cached', ['CacheInterceptor']),
      atLeast(0.85, '@RateLimit', ['bare route']),
      atLeast(1, '@RateLimit', ['@nestjs/throttler']),
    ],
  },
  listRoutes: {
    title: 'Route, 50 plain rows',
    unit: '/s',
    run: 'route',
    given: { value: 'rows' },
    warmUp: 4,
    subjects: ['bare route', '@Cached', 'CacheInterceptor'],
    targets: [atLeast(1.1, '@Cached', ['bare route'])],
  },
};

export const APPLICATION_WORKS = {
  hotEntities: inMemory('hotCopies', 'read often', 'entities', 6),
  fewEntities: inMemory('fewCopies', 'read three times', 'entities', 4),
  hitEntities: onRedis('redisHits', 'Redis hit', 'entities', 16, 1),
  hitOrder: onRedis('redisHits', 'Redis hit', 'order', 1, 0.9),
  missEntities: onRedis('redisMisses', 'Miss and write', 'entities', 16, 0.8),
  missOrder: onRedis('redisMisses', 'Miss and write', 'order', 1, 0.7),
  missDocument: onRedis('redisMisses', 'Miss and write', 'document', 16, 0.8),
  missDictionary: onRedis('redisMisses', 'Miss and write', 'dictionary', 16, 0.7),
  ...ROUTES,
};
