// A call that works undecorated works decorated, and decorators that meet on a key or a counter agree.
import { Controller, Get } from '@nestjs/common';
import {
  Cached,
  CacheEvict,
  CachePut,
  RateLimit,
  RateLimitExceededError,
  WithLock,
} from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { onTopologies } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

onTopologies(TOPOLOGIES, (the) => {
  it('a method may return early with no promise, and one that is refused for it still evicts', async () => {
    class Rows {
      @CacheEvict({ key: 'k' }) declared(given): Promise<unknown> {
        return given;
      }
      @CacheEvict({ key: 'k' }) untyped(given) {
        return given;
      }
    }
    const { service, cache } = await startWith(the.world, [Rows]);
    for (const [name, given, outcome] of [
      ['declared', null, null],
      ['declared', 5, 5],
      ['untyped', null, null],
      ['untyped', 5, 'ConfigurationError'],
    ]) {
      await cache.set('k', 'old');
      expect(await service[name](given).catch((error) => error.name)).toBe(outcome);
      expect(await cache.has('k')).toBe(false);
    }
  });

  it('an empty batch takes no lock, and empty text is a key or a tag like any other', async () => {
    let runs = 0;
    class Search {
      @WithLock({ key: (ids) => ids.map(String) }) async reserve(ids) {
        return ids.length;
      }
      @Cached({ key: (term) => term, tags: (term) => [term] }) async find(_term) {
        return ++runs;
      }
      @CacheEvict({ tags: (term) => [term] }) async forget(_term) {}
    }
    const { service } = await startWith(the.world, [Search]);
    expect([await service.reserve([]), await service.find(''), await service.find('')]).toEqual([
      0, 1, 1,
    ]);
    await service.forget('');
    expect(await service.find('')).toBe(2);
  });

  describe("a put that lacks its reader's options", () => {
    async function start(key) {
      class Prices {
        @Cached({ key, tags: ['prices'], ttl: '10s' }) async find(_id) {
          return 'loaded';
        }
        @CachePut({ key }) async save(_id) {
          return 'put';
        }
      }
      return startWith(the.world, [Prices]);
    }

    it('takes them from a key of text, before any read', async () => {
      const { service, cache, warnings } = await start('price');
      await service.save(1);
      expect(await service.find(1)).toBe('put');
      await cache.deleteByTag('prices');
      expect(await service.find(1)).toBe('loaded');
      await service.save(1);
      await the.world.advance('11s');
      expect([await service.find(1), warnings()]).toEqual(['loaded', []]);
    });

    it('takes them from a load of the key, says so, and then stores no key whose tags it does not know', async () => {
      const { service, cache, warnings } = await start((id) => `price:${id}`);
      await service.find(1);
      await service.save(1);
      await service.save(2);
      expect([await service.find(1), await service.find(2)]).toEqual(['put', 'loaded']);
      await cache.deleteByTag('prices');
      expect(await service.find(1)).toBe('loaded');
      expect(warnings()).toEqual([expect.stringMatching(/Prices.save: .* of Prices.find/)]);
    });
  });

  it("a put is not held to the tags of another tenant's reader", async () => {
    let tenant = 'a';
    const options = { key: 'settings', tags: () => [`org:${tenant}`] };
    class Settings {
      @Cached(options) async find() {
        return 'loaded';
      }
      @CachePut(options) async save() {
        return 'put';
      }
    }
    const { service, warnings } = await startWith(the.world, [Settings], { tenant: () => tenant });
    await service.find();
    tenant = 'b';
    await service.save();
    expect([await service.find(), warnings()]).toEqual(['put', []]);
  });

  it.each([
    ['all', 'failures'],
    ['failures', 'all'],
  ] as const)(
    "a limit of %s calls and its `super`'s of %s count each once",
    async (outer, inner) => {
      class Base {
        @RateLimit({ limit: 2, window: '1h', count: inner }) async send() {}
      }
      class Heir extends Base {
        @RateLimit({ limit: 2, window: '1h', count: outer }) override async send() {
          return super.send();
        }
      }
      const { service } = await startWith(the.world, [Heir]);
      for (let call = 0; call < 2; call++) await service.send();
      await expect(service.send()).rejects.toThrow(RateLimitExceededError);
    },
  );

  it('an override that calls `super` for each item is counted for each', async () => {
    let sent = 0;
    class Base {
      @RateLimit({ limit: 3, window: '1h' }) async send() {
        sent++;
      }
    }
    class Heir extends Base {
      @RateLimit({ limit: 3, window: '1h' }) override async send() {
        for (let item = 0; item < 9; item++) await super.send();
      }
    }
    const { service } = await startWith(the.world, [Heir]);
    await expect(service.send()).rejects.toThrow(RateLimitExceededError);
    expect(sent).toBe(3);
  });

  it.each([
    ['failures', true],
    ['all', false],
  ] as const)(
    "an override's calls do not use up a lower limit of %s on its `super`",
    async (count, callsSuper) => {
      class Base {
        @RateLimit({ limit: 2, window: '1h', count }) async send(_callsSuper) {
          return 'sent';
        }
      }
      class Heir extends Base {
        @RateLimit({ limit: 9, window: '1h' }) override async send(callsSuper) {
          return callsSuper ? super.send(true) : 'kept';
        }
      }
      const { service } = await startWith(the.world, [Heir]);
      for (let call = 0; call < 3; call++) await service.send(callsSuper);
      expect(await service.send(true)).toBe('sent');
    },
  );

  describe.each([
    [4, 4],
    [9, 4],
    [4, 9],
  ])('limits of %i on an override and %i on its `super`', (outer, inner) => {
    class Base {
      @RateLimit({ limit: inner, window: '1h' }) async send() {}
    }
    class Heir extends Base {
      @RateLimit({ limit: outer, window: '1h' }) override async send() {
        await Promise.resolve();
        return super.send();
      }
    }
    class BaseRoutes {
      @Get() @RateLimit({ limit: inner, window: '1h' }) async send() {}
    }
    @Controller()
    class Routes extends BaseRoutes {
      @Get() @RateLimit({ limit: outer, window: '1h' }) override async send() {
        return super.send();
      }
    }

    it('admit four calls', async () => {
      const { service } = await startWith(the.world, [Heir]);
      for (let call = 0; call < 4; call++) await service.send();
      await expect(service.send()).rejects.toThrow(RateLimitExceededError);
    });

    it('admit four requests', async () => {
      const { call } = await startWith(
        the.world,
        [],
        {},
        { platform: 'Express', controllers: [Routes] },
      );
      const statuses = [];
      while (statuses.length < 5) statuses.push((await call('/')).status);
      expect(statuses).toEqual([200, 200, 200, 200, 429]);
    });
  });
});
