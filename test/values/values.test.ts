import { Readable } from 'node:stream';
import { inspect, isDeepStrictEqual } from 'node:util';
import { gunzipSync, gzipSync } from 'node:zlib';
import { ObjectId } from 'bson';
import { Exclude, instanceToPlain } from 'class-transformer';
import dayjs from 'dayjs';
import { Decimal } from 'decimal.js';
import fc from 'fast-check';
import { DateTime } from 'luxon';
import mongoose from 'mongoose';
import { jsonSerializer, SerializationError } from 'nestjs-hybrid-cache';
import { Column, DataSource, Entity, ManyToOne, OneToMany, PrimaryColumn } from 'typeorm';
import Sqlite from 'libsql';
import { describe, expect, it } from 'vitest';
import { eventsOf, gate, onTopologies, recordingLogger } from '../support/world.js';

@Entity()
class Shelf {
  @PrimaryColumn('integer') id;
  @OneToMany(() => Book, (book) => book.shelf, { cascade: true }) books;
}

@Entity()
class Book {
  @PrimaryColumn('integer') id;
  @Column('datetime') printed;
  @ManyToOne(() => Shelf, (shelf) => shelf.books) shelf;
}

class Account {
  name = 'demo';
  @Exclude() passwordHash = 'secret';
}

class Money {
  #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
}

const gzipped = {
  serialize: (data) => gzipSync(JSON.stringify(data)),
  deserialize: (bytes) => JSON.parse(gunzipSync(bytes).toString()),
};

const nested = (depth) => Array.from({ length: depth - 1 }).reduce((inner) => ({ inner }), {});

onTopologies(['L1, L2 and backplane'], (t) => {
  let serial = 0;
  /** The value from a miss, from L1 and from L2. */
  async function fromEveryTier(cache, value) {
    const key = `k${serial++}`;
    const entries = [
      await cache.getOrSetEntry(key, () => value),
      await cache.getEntry(key),
      await cache.getEntry(key, { l1: false }),
    ];
    expect(entries.map((entry) => entry?.source)).toEqual(['factory', 'l1', 'l2']);
    return entries.map((entry) => entry.value);
  }

  describe.each([
    ['MessagePack', undefined],
    ['JSON', jsonSerializer()],
    ['a custom serializer', gzipped],
  ])('with %s', (_name, serializer) => {
    it('keeps built-in types', async () => {
      const cache = await t.world.cache({ serializer });
      const sparse = Object.assign([], { 3: 'x', extra: true });
      const values = [
        new Date(5),
        10n ** 30n,
        Buffer.from('ab'),
        new Uint8Array([1]),
        new Float64Array([1.5, -0]).subarray(1),
        new BigInt64Array([-1n]),
        new ArrayBuffer(2),
        new Map([[{ a: 1 }, new Set([1, '1'])]]),
        undefined,
        null,
        NaN,
        -0,
        -Infinity,
        2 ** 53,
        '',
        '\ud800',
        '\ufeffx',
        /a\/b/giu,
        new URL('http://localhost/a?b'),
        sparse,
        // One hole and one extra, so it has as many properties as a dense one.
        Object.assign([], { 1: 'x', extra: true }),
        [undefined, 1],
        [undefined],
        { a: undefined },
        Object.assign(Object.create(null), { a: 1 }),
        { $: 'Date', v: 1 },
        { toJSON: 1, constructor: 2, hasOwnProperty: 3 },
        new RangeError('x', { cause: new Error('y') }),
        nested(500),
      ];
      for (const value of values) {
        for (const copy of await fromEveryTier(cache, value))
          expect(isDeepStrictEqual(copy, value), inspect(value)).toBe(true);
      }
    });

    it('keeps a large list, which L1 holds as bytes until its first hit', async () => {
      const cache = await t.world.cache({ serializer });
      const shared = { name: 'Café 茶' };
      const value = Array.from({ length: 300 }, (_, id) => ({
        id,
        at: new Date(id),
        shared,
        account: new Account(),
      }));
      for (const copy of await fromEveryTier(cache, value)) {
        expect(copy).toStrictEqual(value);
        expect(copy[0].shared).toBe(copy[299].shared);
      }
      await cache.set('by reference later', value);
      expect(await cache.get('by reference later', { clone: false })).toStrictEqual(value);
    });

    it('keeps an own __proto__ key, and pollutes nothing', async () => {
      const cache = await t.world.cache({ serializer });
      for (const copy of await fromEveryTier(cache, JSON.parse('{"__proto__":{"polluted":1}}'))) {
        expect([Object.keys(copy), Object.getPrototypeOf(copy), copy.polluted]).toEqual([
          ['__proto__'],
          Object.prototype,
          undefined,
        ]);
      }
    });

    it('gives any generated value back equal from every tier', async () => {
      const cache = await t.world.cache({ serializer });
      const anything = fc.anything({
        withBigInt: true,
        withDate: true,
        withMap: true,
        withSet: true,
        withTypedArray: true,
        withSparseArray: true,
        withNullPrototype: true,
        withUnicodeString: true,
        key: fc.oneof(
          fc.string({ unit: 'binary' }),
          fc.constantFrom('$', 'v', 't', '__proto__', 'constructor', 'toJSON', '0', '\udc00'),
        ),
      });
      const property = fc.asyncProperty(anything, async (value) => {
        for (const copy of await fromEveryTier(cache, value))
          expect(fc.stringify(copy)).toBe(fc.stringify(value));
      });
      await fc.assert(property, { seed: 2, numRuns: 400 });
    });
  });

  describe('classes', () => {
    it('brings TypeORM entities back with their cycle', async () => {
      const source = await new DataSource({
        type: 'better-sqlite3',
        driver: Sqlite,
        database: ':memory:',
        entities: [Shelf, Book],
        synchronize: true,
      }).initialize();
      await source.manager.save(Shelf, { id: 1, books: [{ id: 1, printed: new Date(1000) }] });
      const shelf = await source.manager.findOne(Shelf, {
        where: { id: 1 },
        relations: { books: true },
      });
      await source.destroy();
      shelf.books[0].shelf = shelf;
      for (const copy of await fromEveryTier(await t.world.cache(), shelf)) {
        expect(copy).toStrictEqual(shelf);
        expect(copy.books[0]).toBeInstanceOf(Book);
        expect(copy.books[0].shelf).toBe(copy);
      }
    });

    it('brings Decimal, ObjectId, dayjs and luxon back working', async () => {
      const id = new ObjectId();
      const value = {
        price: new Decimal('0.1'),
        id,
        day: dayjs('2030-01-31'),
        time: DateTime.fromISO('2030-01-31T10:00', { zone: 'Europe/Paris' }),
      };
      for (const copy of await fromEveryTier(await t.world.cache(), value)) {
        expect(copy.price.plus('0.2').toString()).toBe('0.3');
        expect([copy.id.equals(id), copy.id.toHexString()]).toEqual([true, id.toHexString()]);
        expect(copy.day.add(1, 'day').format('MM-DD')).toBe('02-01');
        expect(copy.time.plus({ days: 1 }).toISO()).toBe('2030-02-01T10:00:00.000+01:00');
      }
    });

    it('treats an unknown class as a miss, logs it once, and learns it', async () => {
      const logger = recordingLogger();
      const [a, b] = [await t.world.cache(), await t.world.cache({ logger })];
      await a.setMany([
        ['k', new Account()],
        ['other', new Account()],
      ]);
      expect([await b.get('k'), await b.get('other')]).toEqual([undefined, undefined]);
      expect(logger.lines.filter((line) => line.includes('Add Account to `classes`'))).toHaveLength(
        1,
      );
      await b.getOrSet('k', () => new Account());
      expect(instanceToPlain(await b.get('other'))).toEqual({ name: 'demo' });
    });

    it.each([[[Account]], [{ Alias: Account }]])(
      'reads listed classes from the start',
      async (classes) => {
        await (await t.world.cache({ classes })).set('k', new Account());
        expect(await (await t.world.cache({ classes })).get('k')).toBeInstanceOf(Account);
      },
    );

    it('never confuses two classes with one name', async () => {
      const twin = () =>
        class User {
          id = 1;
        };
      const [First, Second, Third] = [
        twin(),
        twin(),
        class User {
          name = 'x';
        },
      ];
      const [a, b] = [await t.world.cache(), await t.world.cache()];
      await b.set('known to b', new Third());
      for (const User of [First, Second, Third, First]) {
        for (const copy of await fromEveryTier(a, new User())) expect(copy.constructor).toBe(User);
      }
      await a.set('k', new First());
      expect(await b.get('k')).toBeUndefined();
      await expect(t.world.cache({ classes: [First, Second] })).rejects.toThrow(
        'Two classes or codecs are named "User"',
      );
    });

    it('keeps hidden state with a codec', async () => {
      const codecs = [
        {
          name: 'Money',
          type: Money,
          encode: (money) => money.cents,
          decode: (cents) => new Money(cents),
        },
      ];
      const money = new Money(5n);
      for (const copy of await fromEveryTier(await t.world.cache({ codecs }), [money, money])) {
        expect([copy[0].cents, copy[0] === copy[1]]).toEqual([5n, true]);
      }
    });

    it('treats what another serializer wrote as a miss', async () => {
      await (await t.world.cache({ serializer: jsonSerializer() })).set('k', { readable: 'yes' });
      expect(await t.world.admin.get(`${t.world.keyPrefix}hc1:default:e:k`)).toContain(
        '{"readable":"yes"}',
      );
      expect(await (await t.world.cache()).get('k')).toBeUndefined();
    });
  });
});

onTopologies(['L1 only', 'L1, L2 and backplane'], (t) => {
  const Document =
    mongoose.models.Item ?? mongoose.model('Item', new mongoose.Schema({ name: String }));

  it.each(
    [
      [{ list: [{ onSave() {} }] }, 'value.list[0].onSave', 'it is a function'],
      [{ 'a b': Symbol('s') }, 'value["a b"]', 'it is a symbol'],
      [{ body: Readable.from([]) }, 'value.body', 'live Readable'],
      [[new Document({ name: 'x' })], 'value[0]', '.lean()'],
      [{ total: new Money(1) }, 'value.total', 'Add a codec'],
      [{ later: Promise.resolve() }, 'value.later', 'Await it'],
      [new WeakMap(), 'value', 'Add a codec'],
      [{ reason: new DOMException('late', 'TimeoutError') }, 'value.reason', 'Use an Error'],
      [Object.assign(new Map(), { total: 1 }), 'value', 'an object beside it'],
      [nested(501), expect.stringMatching(/^value\.inner/), 'limits.maxDepth'],
      ['x'.repeat(33 * 1024 * 1024), 'value', 'limits.maxValueSize'],
    ].map(([value, path, remedy]) => ({ make: () => value, path, remedy })),
  )('refuses with the path and the remedy: $remedy', async ({ make, path, remedy }) => {
    const cache = await t.world.cache();
    await cache.set('k', 'before');
    for (const call of [
      () => cache.set('k', make()),
      () =>
        cache.setMany([
          ['k', 1],
          ['x', make()],
        ]),
      () => cache.getOrSet('x', make),
    ]) {
      const error = await call().catch((thrown) => thrown);
      expect(error).toBeInstanceOf(SerializationError);
      expect(error).toMatchObject({ path, message: expect.stringContaining(remedy as string) });
    }
    expect([await cache.get('k'), await cache.has('x')]).toEqual(['before', false]);
  });

  it('keeps a dictionary with its order, its odd names and its cycle, new or seen before', async () => {
    const cache = await t.world.cache({ limits: { maxValueSize: 1000 } });
    const ids = Array.from({ length: 40 }, (_, index) => `an-id-of-twenty-chars-${40 - index}`);
    const names = ['__proto__', '7', 'toString', ...ids];
    const [flat, cyclic]: any[] = [0, 1].map(() =>
      Object.fromEntries(names.map((name, at) => [name, at])),
    );
    cyclic.self = cyclic;
    for (const value of [flat, flat, cyclic, cyclic]) {
      await cache.set('k', value);
      const copy = await cache.get('k');
      expect(isDeepStrictEqual(copy, value)).toBe(true);
      expect(Object.keys(copy)).toEqual(Object.keys(value));
    }
  });

  it('follows adjusted limits on size and nesting', async () => {
    const cache = await t.world.cache({ limits: { maxDepth: 2, maxValueSize: 1000 } });
    await expect(cache.set('k', nested(3))).rejects.toThrow('more than 2 levels');
    await expect(cache.set('k', Buffer.alloc(1000))).rejects.toThrow('more than 1000 bytes');
  });

  it('returns the value uncached with rethrowSerialization: false', async () => {
    const cache = await t.world.cache({ defaults: { rethrowSerialization: false } });
    const events = eventsOf(cache, 'serializationError');
    const value = { run() {} };
    expect(await cache.getOrSet('k', () => value)).toBe(value);
    await cache.set('k', 'old');
    await cache.set('k', value);
    expect([await cache.has('k'), events.length]).toEqual([false, 2]);
  });

  it("keeps one caller's edits from everyone else", async () => {
    const cache = await t.world.cache();
    const origin = gate({ list: [{ at: new Date(1) }] });
    const reads = Promise.all([
      cache.getOrSet('k', origin.factory),
      cache.getOrSet('k', origin.factory),
    ]);
    origin.finish();
    const [first, second] = await reads;
    first.list[0].at.setTime(2);
    (await cache.get('k')).list.pop();
    expect([second, await cache.get('k')]).toEqual([
      { list: [{ at: new Date(1) }] },
      { list: [{ at: new Date(1) }] },
    ]);

    const given = { inner: { n: 1 } };
    const write = cache.set('k', given);
    given.inner.n = 2;
    await write;
    (await cache.get('k', { clone: false })).inner.n = 3;
    expect(await cache.get('k')).toEqual({ inner: { n: 1 } });
  });

  it('shares one reference with clone: false, of anything if L2 is left out', async () => {
    const cache = await t.world.cache({ defaults: { clone: false } });
    const [data, live] = [{ n: 1 }, new Money(1)];
    await cache.set('data', data);
    await cache.set('live', live, { l2: false });
    expect(await cache.get('data')).toBe(data);
    expect(await cache.get('live')).toBe(live);
    expect(await cache.get('data', { clone: true })).not.toBe(data);
  });
});
