import { createRequire } from 'node:module';
import { join } from 'node:path';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { forSuite } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/servers.mjs';
import { gate, recordingLogger, World } from '../support/world.js';
import { buildDirectory, bundle, optionsIn } from './support.js';

describe.skipIf(!hasRedis)('deploys that share a Redis', () => {
  const redis = forSuite(startRedis);
  const directory = forSuite(buildDirectory);
  /** Each has its own copy of the library, as a process would. */
  const builds: any = {};

  beforeAll(async () => {
    for (const [name, order, minify] of [
      ['first', ['users', 'orders'], true],
      ['replica', ['users', 'orders'], true],
      ['next', ['orders', 'users'], true],
      ['plain', [], false],
      ['plainAgain', [], false],
    ] as const) {
      const files = [...order, 'app'].map((file) => `minified/${file}.ts`);
      const file = await bundle(files, join(directory.path, `${name}.mjs`), { minify });
      builds[name] = createRequire(import.meta.url)(file);
    }
  });

  /** Returns a function that starts a build with some providers, and gives their instances. */
  function fleet(options = {}) {
    const world = new World({ redis: redis.url });
    return async (build, classes) => {
      const app = await build.start(optionsIn(world, options), classes);
      onTestFinished(() => app.close());
      return classes.map((type) => app.get(type));
    };
  }

  const findAll = (services) => Promise.all(services.map((service) => service.findAll()));

  async function expectExclusion(holder, other) {
    const work = gate('first');
    const holding = holder.rebuild(work.factory);
    await work.started;
    const meanwhile = await other.rebuild(() => 'second');
    work.finish();
    expect([await holding, meanwhile]).toEqual(['first', undefined]);
    expect(await other.rebuild(() => 'second')).toBe('second');
  }

  describe('of a minified app', () => {
    it.each(['Service', 'Repository'])('give each %s its own data', async (role) => {
      const { first, next } = builds;
      const [users, orders] = [`Users${role}`, `Orders${role}`];
      expect(next[orders].name, 'the minifier swaps the names').toBe(first[users].name);
      const start = fleet();
      expect(await findAll(await start(first, [first[users], first[orders]]))).toEqual([
        ['ann'],
        ['tea'],
      ]);
      expect(await findAll(await start(next, [next[orders], next[users]]))).toEqual([
        ['tea'],
        ['ann'],
      ]);
    });

    it('share entries and keyless locks between replicas of one build', async () => {
      const start = fleet();
      const [[a], [b, orders]] = await Promise.all(
        [builds.first, builds.replica].map((build) =>
          start(build, [build.UsersService, build.OrdersService]),
        ),
      );
      expect([await a.findAll(), await b.findAll(), a.runs, b.runs]).toEqual([
        ['ann'],
        ['ann'],
        1,
        0,
      ]);
      await expectExclusion(a, b);
      expect(await a.rebuild(() => orders.rebuild(() => 'another lock'))).toBe('another lock');
    });
  });

  describe.each([
    ['minified', 'first', 'replica'],
    ['not minified', 'plain', 'plainAgain'],
  ])('with two mixin classes of one name, %s', (_title, one, other) => {
    const startWith = (start, name, tables) =>
      start(builds[name], tables.map(builds[name].crudServiceOf));

    it('give each its own data when they swap places, and ask for `key`', async () => {
      const logger = recordingLogger();
      const start = fleet({ logger });
      const before = await findAll(await startWith(start, one, ['users', 'orders']));
      const after = await findAll(await startWith(start, other, ['orders', 'users']));
      expect([...before, ...after]).toEqual(['users', 'orders', 'orders', 'users']);
      expect(logger.lines).toContainEqual(expect.stringMatching(/^warn: .*`key`/s));
    });

    it('keep each keyless lock exclusive between replicas', async () => {
      const start = fleet();
      const [users, orders] = await startWith(start, one, ['users', 'orders']);
      const same = await startWith(start, other, ['users', 'orders']);
      await expectExclusion(users, same[0]);
      await expectExclusion(orders, same[1]);
      expect(await users.rebuild(() => same[1].rebuild(() => 'its own'))).toBe('its own');
    });
  });
});
