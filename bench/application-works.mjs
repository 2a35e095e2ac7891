// The works on lists of orders and on routes. `works.mjs` says what the fields mean.
import { atLeast } from './targets.mjs';

const BY_HAND = 'ioredis with JSON';
const unpipelined = (name) => [name, `${name}, no auto-pipelining`];
const ON_REDIS = [
  ...unpipelined('bentocache'),
  'cache-manager',
  'cacheable',
  ...unpipelined('layered-loader'),
];
const COPYING = [
  'bentocache',
  'cache-manager',
  'cache-manager, cloning',
  'cacheable',
  'cacheable, cloning',
];
const NAMES = {
  rows: '50 plain rows',
  entities: '50 entities',
  order: 'one entity',
  large: '5,000 rows',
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

/** `target` is against ioredis with JSON, and `ofPeer` against the fastest peer. */
const onRedis = (run, what, value, lanes, target, ofPeer = 1) => ({
  title: `${what}, ${NAMES[value]}, ${lanes === 1 ? 'one call at a time' : `${lanes} in flight`}`,
  unit: '/s',
  run,
  given: { value, lanes },
  subjects: ['ours', ...unpipelined(BY_HAND), ...ON_REDIS],
  targets: [
    atLeast(target, 'ours', unpipelined(BY_HAND), BY_HAND),
    atLeast(ofPeer, 'ours', ON_REDIS, 'the fastest peer'),
  ],
});

const routes = (nest) => ({
  [`routes${nest}`]: {
    title: `Route on Nest ${nest}, one entity`,
    unit: '/s',
    run: 'route',
    given: { nest, value: 'order' },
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
  [`listRoutes${nest}`]: {
    title: `Route on Nest ${nest}, 50 plain rows`,
    unit: '/s',
    run: 'route',
    given: { nest, value: 'rows' },
    warmUp: 4,
    subjects: ['bare route', '@Cached', 'CacheInterceptor'],
    targets: [atLeast(1.1, '@Cached', ['bare route'])],
  },
});

export const APPLICATION_WORKS = {
  hotEntities: inMemory('hotCopies', 'read often', 'entities', 6),
  hotRows: inMemory('hotCopies', 'read often', 'rows', 8),
  fewEntities: inMemory('fewCopies', 'read three times', 'entities', 4),
  fewRows: inMemory('fewCopies', 'read three times', 'rows', 5),
  hitEntities: onRedis('redisHits', 'Redis hit', 'entities', 16, 1),
  hitRows: onRedis('redisHits', 'Redis hit', 'rows', 16, 1.2),
  hitLarge: onRedis('redisHits', 'Redis hit', 'large', 4, 1.2),
  hitOrder: onRedis('redisHits', 'Redis hit', 'order', 1, 0.9),
  missEntities: onRedis('redisMisses', 'Miss and write', 'entities', 16, 0.8),
  missRows: onRedis('redisMisses', 'Miss and write', 'rows', 16, 0.8, 0.9),
  missOrder: onRedis('redisMisses', 'Miss and write', 'order', 1, 0.7),
  hitDocument: onRedis('redisHits', 'Redis hit', 'document', 16, 1.3),
  missDocument: onRedis('redisMisses', 'Miss and write', 'document', 16, 0.8),
  hitDictionary: onRedis('redisHits', 'Redis hit', 'dictionary', 16, 0.9),
  missDictionary: onRedis('redisMisses', 'Miss and write', 'dictionary', 16, 0.7),
  tracedHit: {
    title: 'Memory hit, 200 bytes, in a trace that is not sampled',
    unit: '/s',
    subjects: ['instrumentCache', 'without it'],
    targets: [atLeast(0.7, 'instrumentCache', ['without it'])],
  },
  firstSecond: {
    ...onRedis('firstSecond', 'First second after boot, on Redis', 'entities', 16),
    once: true,
    targets: [],
  },
  ...routes(11),
  ...routes(12),
};
