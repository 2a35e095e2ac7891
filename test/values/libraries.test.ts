import { execFile } from 'node:child_process';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import { EntitySchema, MikroORM, wrap } from '@mikro-orm/postgresql';
import { PrismaPg } from '@prisma/adapter-pg';
import axios from 'axios';
import { Exclude } from 'class-transformer';
import { Client } from 'pg';
import postgres from 'postgres';
import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { generatePrismaClient, startDatabase } from '../application/databases.js';
import { forSuite } from '../support/fixtures.js';
import { hasPostgres } from '../support/servers.mjs';
import { gate, onTopologies, times } from '../support/world.js';
import { CLASSES, describeSample, SAMPLES } from './library-samples.mjs';

const samples = Object.entries<any>(SAMPLES).map(([name, [value]]) => [name, value] as const);
const expected = Object.fromEntries(
  samples.map(([name, value]) => [name, describeSample(name, value)]),
);

onTopologies(['L1, L2 and backplane'], (t) => {
  /** The value from a miss, from L1 and from L2. */
  async function fromEveryTier(value, options = {}) {
    const cache = await t.world.cache(options);
    await cache.delete('k');
    return [
      await cache.getOrSet('k', () => value),
      await cache.get('k'),
      await cache.get('k', { l1: false }),
    ];
  }
  const refusalOf = (value) =>
    t.world.cache().then((cache) => cache.set('k', value).catch(({ message }) => message));
  async function readInAnotherProcess() {
    const { shared, keyPrefix } = t.world;
    const program = new URL('library-samples.mjs', import.meta.url).pathname;
    return JSON.parse(
      (await promisify(execFile)(process.execPath, [program, shared.redis, keyPrefix])).stdout,
    );
  }

  it.each(samples)('keeps %s', async (name, value) => {
    for (const copy of await fromEveryTier(value))
      expect(describeSample(name, copy)).toBe(expected[name]);
  });

  it('gives them all to a process that lists only the public classes', async () => {
    await (await t.world.cache({ classes: CLASSES })).setMany(samples);
    expect(await readInAnotherProcess()).toEqual(expected);
  });

  it('names `.data` for an AxiosResponse', async () => {
    const server = createServer((_request, response) => response.end('{}')).listen(0, '127.0.0.1');
    onTestFinished(() => server.close().closeAllConnections());
    await new Promise((resolve) => server.once('listening', resolve));
    const response = await axios.get(`http://127.0.0.1:${(server.address() as any).port}`, {
      proxy: false,
    });
    expect(await refusalOf({ response })).toBe(
      'Cannot cache value.response: it is an AxiosResponse. Cache its `.data`.',
    );
  });

  describe.skipIf(!hasPostgres)('rows from PostgreSQL', () => {
    const database = forSuite(async () => {
      const started = await startDatabase();
      await started.reset();
      return started;
    });

    it("keeps a row of Prisma's with a computed field", async () => {
      const { PrismaClient, stop } = await generatePrismaClient();
      const client = new PrismaClient({
        adapter: new PrismaPg({ connectionString: database.url }),
      });
      onTestFinished(() => client.$disconnect().then(stop));
      const doubled = { needs: { price: true }, compute: ({ price }) => 2 * price };
      const row = await client
        .$extends({ result: { price: { doubled } } })
        .price.findUnique({ where: { id: 'tea' } });
      for (const copy of await fromEveryTier(row))
        expect(copy).toEqual({ id: 'tea', price: 10, doubled: 20 });
    });

    it('keeps the array that postgres.js returns, for a process that has not met it too', async () => {
      const sql = postgres(database.url);
      onTestFinished(() => sql.end());
      const rows = await sql`SELECT id FROM prices WHERE price = 10 ORDER BY id`;
      for (const copy of await fromEveryTier(rows)) {
        expect(copy).toStrictEqual(rows);
        expect([copy.count, copy.command, copy.columns[0].name]).toEqual([2, 'SELECT', 'id']);
      }
      await (await t.world.cache()).set('rows', rows);
      expect((await readInAnotherProcess()).rows).toEqual([[{ id: 'jam' }, { id: 'tea' }], 2]);
    });

    it('names `.rows` for a Result of pg', async () => {
      const client = new Client(database.url);
      await client.connect();
      onTestFinished(() => client.end());
      expect(await refusalOf(await client.query('SELECT 1'))).toContain('Cache its `.rows`');
    });

    it('names `.toJSON()` for a Sequelize model with `include`', async () => {
      const sequelize = new Sequelize(database.url, { logging: false });
      onTestFinished(() => sequelize.close());
      const Shop = sequelize.define('shop', { name: DataTypes.TEXT });
      Shop.hasMany(sequelize.define('shelf', {}));
      await sequelize.sync();
      await Shop.create({ name: 'north', shelves: [{}] }, { include: 'shelves' });
      const shops = await Shop.findAll({ include: 'shelves' });
      expect(await refusalOf(shops)).toMatch(
        /^Cannot cache value\[0\]: it is a Sequelize model.*\.toJSON\(\)/,
      );
      expect(await refusalOf(shops[0].toJSON())).toEqual({ synced: true });
    });

    it('names `toObject()` for a MikroORM entity', async () => {
      class Price {}
      const properties = {
        id: { type: 'string', primary: true },
        price: { type: 'number', hidden: true },
      };
      const entities = [new EntitySchema<any>({ class: Price, tableName: 'prices', properties })];
      const orm = await MikroORM.init({ clientUrl: database.url, entities });
      onTestFinished(() => orm.close());
      const entity = await orm.em.fork().findOneOrFail<any>(Price, 'tea');
      expect(await refusalOf(entity)).toContain('wrap(entity).toObject()');
      expect(await fromEveryTier(wrap(entity).toObject())).toEqual(Array(3).fill({ id: 'tea' }));
    });
  });

  describe('what decides how a value is serialized', () => {
    const hidden = (object, name, value) => Object.defineProperty(object, name, { value });
    const secrets = new WeakMap();
    class Masked {
      name = 'ann';
      constructor() {
        secrets.set(this, 'x');
      }
      toJSON() {
        return { mask: secrets.get(this) };
      }
    }
    const MASK = Symbol('mask');
    class Marked {
      toJSON() {
        return this[MASK];
      }
    }

    it.each([
      ['a hidden toJSON on an object', hidden({ password: 1 }, 'toJSON', () => ({})), 'toJSON()'],
      ['a hidden toJSON on an array', hidden([1], 'toJSON', () => []), 'toJSON()'],
      ['a hidden toJSON on a date', hidden(new Date(1), 'toJSON', () => 'today'), 'toJSON()'],
      ['state in a WeakMap', new Masked(), 'WeakMap'],
      ['state under a hidden symbol', hidden(new Marked(), MASK, 1), 'Symbol(mask)'],
    ])('is refused: %s', async (_name, value, remedy) => {
      expect(await refusalOf([value])).toContain(remedy);
    });

    it('is not lost to a look-alike class on another node', async () => {
      const define = () =>
        class User {
          password = 'secret';
        };
      const [Hiding, Showing] = [define(), define()];
      Exclude()(Hiding.prototype, 'password');
      const [a, b, c] = await times(3, () => t.world.cache());
      await b.set('met', new Showing());
      await c.set('met', new Hiding());
      await a.set('k', new Hiding());
      expect([await b.get('k'), (await c.get('k')).constructor]).toEqual([undefined, Hiding]);
    });
  });

  it('keeps no node in line for an entry that it cannot read', async () => {
    class Product {
      id = 1;
    }
    const [first, ...others] = await times(6, () => t.world.cache());
    const [origin, next] = [gate(new Product()), gate(new Product())];
    const reads = [first.getOrSet('k', origin.factory)];
    await origin.started;
    reads.push(...others.map((cache) => cache.getOrSet('k', next.factory)));
    await t.world.quiet();
    origin.finish();
    await reads[0].then(() => t.world.quiet());
    await t.world.quiet();
    expect(next.runs).toBe(5);
    next.finish();
    for (const product of await Promise.all(reads)) expect(product).toBeInstanceOf(Product);
  });
});
