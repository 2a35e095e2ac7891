import { Temporal as JsTemporal } from '@js-temporal/polyfill';
import { Controller, Get, Injectable, Param } from '@nestjs/common';
import { Decimal128, ObjectId } from 'bson5';
import { Redis } from 'ioredis';
import {
  Cached,
  CacheService,
  LockService,
  memoryStore,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';
import { Op } from 'sequelize';
import { Temporal } from 'temporal-polyfill';
import { Between, In, IsNull, LessThan, MoreThan, Not } from 'typeorm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { inTurn, PLATFORMS, startApp, startContext, window } from '../support/apps.js';
import { forSuite } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { eventsOf, FLEETS, gate, onTopologies } from '../support/world.js';
import { appsOf } from './two-apps.js';
import moment from 'moment';

/** A node whose cached method gives whatever `answer` makes of its arguments. */
async function start(answer, options = {}) {
  @Injectable()
  class ProductsService {
    @Cached()
    async find(...args) {
      return answer(...args);
    }
  }
  const app = await startContext({ providers: [ProductsService], options });
  const service = app.get(ProductsService);
  return { cache: app.get(CacheService), find: (...args) => service.find(...args) };
}

const temporalValues = ({ PlainDate, PlainTime, Instant, ZonedDateTime, Duration }: any) => [
  PlainDate.from('2020-03-01'),
  PlainDate.from('2020-03-02'),
  '2020-03-01',
  { from: PlainDate.from('2020-03-01') },
  { from: PlainDate.from('2020-03-02') },
  PlainTime.from('10:00'),
  PlainTime.from('11:00'),
  Instant.fromEpochNanoseconds(1n),
  Instant.fromEpochNanoseconds(2n),
  ZonedDateTime.from('2020-03-01T00:00[UTC]'),
  ZonedDateTime.from('2020-03-01T00:00[Europe/London]'),
  Duration.from({ hours: 1 }),
  Duration.from({ minutes: 60 }),
];

class Sorting {
  constructor(fields) {
    Object.assign(this, fields);
  }
}

describe.each([false, true])('with hashDerivedKeys: %s', (hashDerivedKeys) => {
  it.each(
    Object.entries({
      'properties in another order': () =>
        [
          { price: 'ASC', year: 'ASC' },
          { year: 'ASC', price: 'ASC' },
        ].flatMap((order) => [
          order,
          { order },
          [order],
          new Sorting(order),
          new Map(Object.entries(order)),
          new URLSearchParams(order),
        ]),
      'values of @js-temporal/polyfill': () => temporalValues(JsTemporal),
      'values of temporal-polyfill': () => temporalValues(Temporal),
      "TypeORM's operators": () =>
        [
          In([1]),
          In([2]),
          In(['1']),
          Not(In([1])),
          MoreThan(1),
          LessThan(1),
          Between(1, 2),
          IsNull(),
        ].map((id) => ({ where: { id } })),
      "Sequelize's operators": () => [
        {},
        { [Op.gt]: 1 },
        { [Op.gt]: 2 },
        { [Op.lt]: 1 },
        { gt: 1 },
        { 'Symbol(gt)': 1 },
        { [Op.or]: [{ id: 1 }, { id: { [Op.gt]: 5 } }] },
        { [Op.and]: [{ id: 1 }, { id: { [Op.gt]: 5 } }] },
      ],
      moments: () => [
        moment.utc(0),
        moment.utc(1),
        moment.utc(0).utcOffset(60),
        moment.utc(0).add(1, 'day'),
        new Date(0),
      ],
      'values of bson 5': () => [
        new ObjectId('a'.repeat(24)),
        new ObjectId('b'.repeat(24)),
        'a'.repeat(24),
        Decimal128.fromString('1.5'),
        Decimal128.fromString('2.5'),
      ],
    }),
  )('%s have keys of their own, the same on every node', async (_name, make) => {
    let runs = 0;
    const options = { store: memoryStore(), ...(hashDerivedKeys && { hashDerivedKeys }) };
    const [a, b] = [await start(() => runs++, options), await start(() => runs++, options)];
    const indexes = [...make().keys()];
    for (const { find } of [a, a, b])
      expect(await inTurn(indexes.length, (i) => find(make()[i]))).toEqual(indexes);
  });
});

describe('state that a key cannot see', () => {
  class Private {
    #id;
    constructor(id) {
      this.#id = id;
    }
    get id() {
      return this.#id;
    }
  }
  class Inheriting extends Private {
    kind = 'child';
  }
  class Redacted extends Private {
    toJSON() {
      return 'redacted';
    }
    override toString() {
      return 'redacted';
    }
  }
  // Some libraries reach their WeakMap through functions, so that the class does not show it.
  const slots = new WeakMap();
  const [keep, recall] = [(self, id) => slots.set(self, id), (self) => slots.get(self)];
  class Slotted {
    constructor(id) {
      keep(this, id);
    }
    get id() {
      return recall(this);
    }
  }
  const ID = Symbol('id');
  const twins = [Symbol('twin'), Symbol('twin')];
  const idOf = (value) => value.id;

  it.each<any>([
    ['a #private field', (id) => new Private(id), idOf],
    ['an inherited #private field', (id) => new Inheriting(id), idOf],
    ['a #private field that toJSON leaves out', (id) => new Redacted(id), idOf],
    [
      'a #private field deep in an argument',
      (id) => [{ of: new Private(id) }],
      ([{ of }]) => of.id,
    ],
    ['a WeakMap', (id) => new Slotted(id), idOf],
    [
      'a property that is not enumerable',
      (id) => Object.defineProperty({}, 'id', { value: id }),
      idOf,
    ],
    [
      'a symbol that is not enumerable',
      (id) => Object.defineProperty({}, ID, { value: id }),
      (value) => value[ID],
    ],
    ['a prototype', (id) => Object.create({ id }), idOf],
    ["an array's property", (id) => Object.assign([], { id }), idOf],
    [
      'symbols of one description',
      (id) => ({ [twins[id]]: true }),
      (value) => Number(twins[1] in value),
    ],
  ])('in %s never gives one call the answer of another', async (_name, make, read) => {
    const { find } = await start(read);
    expect(await inTurn(4, (i) => find(make(i % 2)))).toEqual([0, 1, 0, 1]);
    expect(await Promise.all([find(make(1)), find(make(0))])).toEqual([1, 0]);
  });

  it('is not taken to stay the same in one object', async () => {
    const { find } = await start(idOf);
    const value = new Slotted(0);
    await find(value);
    keep(value, 1);
    expect(await find(value)).toBe(1);
  });
});

it('keeps the keys that running nodes have stored entries under', async () => {
  const { find, cache } = await start(() => 1);
  const misses = eventsOf(cache, 'miss');
  const calls = [
    [[], ''],
    [[7, '7', 7n, true, null], '7,"7",7n,true,null'],
    [[undefined, 1, undefined], 'undefined,1'],
    [['a"[b'], '"a\\"\\u005bb"'],
    [[[1, [2]]], '[1,[2]]'],
    [[{ where: { id: 1 } }], '{"where":{"id":1}}'],
    [[new Date(5)], 'Date(5)'],
    [[new Map([['a', 1]]), new Set([1])], 'Map[["a",1]],Set[1]'],
    [['x'.repeat(300)], '#0kkjhB2Y3NWggbo7mVlkg-3uyolbQd7WTIqnejxDj6c'],
  ] as const;
  for (const [args] of calls) await find(...args);
  expect(misses.map(({ key }) => key)).toEqual(
    calls.map(([, text]) => `ProductsService.find:${text}`),
  );
});

describe.skipIf(!hasRedis).each(PLATFORMS)('the names in Redis, on %s', (platform) => {
  const redis = forSuite(startRedis);
  const SECRETS = ['service-token', 'nested-token', 'path-token', 'client-token', '127.0.0.1'];

  async function startTwo(options) {
    let runs = 0;
    const origin = gate();
    @Injectable()
    class Tokens {
      @Cached() async check(_text) {
        return ++runs;
      }
      @Cached({ key: (id) => `user:${id}` }) async user(_id) {
        return ++runs;
      }
      @WithLock({ onBusy: 'skip' }) async rotate(_token) {
        await origin.factory();
        return 'rotated';
      }
      @WithLock({ key: (id) => `user:${id}`, onBusy: 'skip' }) async edit(_id) {
        return 'edited';
      }
    }
    @Controller()
    class Routes {
      @Get('by-address') @RateLimit({ limit: 1, window }) byAddress() {}
      @Get('by-key')
      @RateLimit({ limit: 1, window, by: ({ headers }) => headers.authorization })
      byKey() {}
      @Get('shared')
      @RateLimit({ limit: 1, window, key: 'login', by: ({ headers }) => headers.authorization })
      shared() {}
      @Get('read/:token')
      @Cached({ scope: ({ headers }) => headers.authorization })
      read(@Param('token') _token) {}
    }
    const admin = new Redis(redis.url);
    onTestFinished(() => admin.disconnect());
    await admin.flushall();
    const [a, b] = await inTurn(2, async () => {
      const node = await startApp(platform, {
        options: { redis: redis.url, ...options },
        controllers: [Routes],
        providers: [Tokens],
      });
      return { ...node, tokens: node.app.get(Tokens) };
    });
    return { a, b, admin, origin };
  }

  it.each([
    [{}, ['service-token', 'nested-token', 'client-token', '127.0.0.1']],
    [{ hashDerivedKeys: true }, []],
  ])('with %j show %j', async (options, shown) => {
    const { a, b, admin, origin } = await startTwo(options);
    const rotation = a.tokens.rotate('service-token');
    await origin.started;
    const use = async ({ tokens, call }) => [
      await tokens.check('service-token'),
      await tokens.check({ text: 'nested-token' }),
      (await call('/read/path-token', { authorization: 'client-token' })).cache,
      ...(await inTurn(3, async (i) => {
        const path = ['/by-address', '/by-key', '/shared'][i];
        return (await call(path, { authorization: 'client-token' })).status;
      })),
    ];
    expect(await use(a)).toEqual([1, 2, 'MISS', 200, 200, 200]);
    expect(await use(b)).toEqual([1, 2, 'HIT', 429, 429, 429]);
    expect((await b.call('/by-key', { authorization: 'other' })).status).toBe(200);
    expect(await b.tokens.rotate('other')).toBeUndefined();
    const names = (await admin.keys('*')).join('\n');
    origin.finish();
    expect(await rotation).toBe('rotated');
    expect(SECRETS.filter((secret) => names.includes(secret))).toEqual(shown);
  });

  it('with hashDerivedKeys still let the services reach what a `key` names', async () => {
    const { a } = await startTwo({ hashDerivedKeys: true });
    expect([await a.tokens.user(7), await a.app.get(CacheService).get('user:7')]).toEqual([1, 1]);
    await a.app.get(CacheService).delete('user:7');
    expect(await a.tokens.user(7)).toBe(2);
    await a.app.get(LockService).acquire('user:7');
    expect([await a.tokens.edit(7), await a.tokens.edit(8)]).toEqual([undefined, 'edited']);
  });
});

onTopologies(FLEETS, (t) => {
  const { twoApps } = appsOf(t);

  it('@CacheEvict reaches entries whose derived keys are hashed', async () => {
    const [a, b] = await twoApps({ hashDerivedKeys: true });
    let name = 'ann';
    a.products.source = () => name;
    await a.products.profile('token');
    name = 'anna';
    expect(await a.products.profile('token')).toBe('ann');
    await b.products.rename('token');
    await t.world.quiet();
    expect(await a.products.profile('token')).toBe('anna');
  });
});
