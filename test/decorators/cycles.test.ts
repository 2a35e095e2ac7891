// A load never waits for itself, and is not accused of it wrongly. The clock stands still, so any wait would last.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Controller, Get } from '@nestjs/common';
import { Cached, withoutCache } from 'nestjs-hybrid-cache';
import { expect, it } from 'vitest';
import { gate, onTopologies } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

onTopologies(TOPOLOGIES, (the) => {
  class Base {
    @Cached({ key: (id) => `row:${id}`, eagerRefresh: 0.1, ttl: '10s' }) async find(id) {
      return `row ${id}`;
    }
  }
  class Heir extends Base {
    @Cached({ key: (id) => `row:${id}`, eagerRefresh: 0.1, ttl: '10s' }) override async find(id) {
      await Promise.resolve();
      return `[${await super.find(id)}]`;
    }
  }

  it("an override gets the value of `super` under its own key, and its refresh not the override's", async () => {
    const { service, warnings } = await startWith(the.world, [Heir]);
    expect(await service.find(1)).toBe('[row 1]');
    await the.world.advance('2s');
    await service.find(1);
    await the.world.quiet();
    expect(await service.find(1)).toBe('[row 1]');
    expect(warnings()).toEqual([expect.stringContaining('Base.find was called by the load of')]);
  });

  it('a load that comes back to its key by way of another gets a value', async () => {
    const cache = await the.world.cache();
    const inner = () => cache.getOrSet('b', () => cache.getOrSet('a', () => 'leaf'));
    expect(await cache.getOrSet('a', inner)).toBe('leaf');
  });

  it("two loads that each ask for the other's key both end", async () => {
    const cache = await the.world.cache();
    const gates = { a: gate(), b: gate() };
    const load = (own, other) =>
      cache.getOrSet(own, () => gates[own].factory().then(() => cache.getOrSet(other, () => own)));
    const both = Promise.all([load('a', 'b'), load('b', 'a')]);
    await Promise.all([gates.a.started, gates.b.started]);
    gates.a.finish();
    await the.world.quiet();
    gates.b.finish();
    expect(await both).toEqual(['b', 'b']);
  });

  it("a batch's factory may ask for the keys of its batch", async () => {
    const cache = await the.world.cache();
    const one = async (key) => [key, await cache.getOrSet(key, () => key.toUpperCase())] as const;
    const values = await cache.getOrSetMany(
      ['a', 'b'],
      async (keys) => new Map(await Promise.all(keys.map(one))),
    );
    expect([...values.values()]).toEqual(['A', 'B']);
  });

  it('work that a load leaves running is outside it', async () => {
    const { cache, warnings } = await startWith(the.world, []);
    const later = gate();
    let left;
    await cache.getOrSet('k', () => {
      left = later.factory().then(() => cache.getOrSet('k', () => 'again'));
      return 'first';
    });
    later.finish();
    expect([await left, warnings()]).toEqual(['first', []]);
  });

  it.each(['shared', 'uncached'])(
    "a tenant's route may call a %s service with its key",
    async (name) => {
      class Settings {
        @Cached({ key: 'settings', tenant: false }) async shared() {
          return 'settings';
        }
        @Cached({ key: 'settings' }) async own() {
          return 'settings';
        }
        uncached() {
          return withoutCache(() => this.own());
        }
      }
      @Controller()
      class Routes {
        constructor(readonly settings: Settings) {}
        @Get() @Cached({ key: 'settings' }) async page() {
          return `page of ${await this.settings[name]()}`;
        }
      }
      const tenants = new AsyncLocalStorage();
      const { call, warnings } = await startWith(
        the.world,
        [Settings],
        { tenant: () => tenants.getStore() },
        {
          platform: 'Express',
          controllers: [Routes],
          prepare: (app) => app.use((_request, _response, next) => tenants.run('acme', next)),
        },
      );
      const answers = [await call('/'), await call('/')];
      expect(answers.map(({ text, cache }) => [text, cache])).toEqual([
        ['page of settings', 'MISS'],
        ['page of settings', 'HIT'],
      ]);
      expect(warnings()).toEqual([]);
    },
  );
});
