// A likely mistake is named, and so is the reason of each miss and bypass.
import { AsyncLocalStorage } from 'node:async_hooks';
import { IncomingMessage } from 'node:http';
import { Socket } from 'node:net';
import { aroundTransaction, Cached, CacheEvict, CachePut, withoutCache } from 'nestjs-hybrid-cache';
import { describe, expect, it } from 'vitest';
import { eventsOf, FLEETS, onTopologies } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

const tenants = new AsyncLocalStorage();
const tenant = () => tenants.getStore();

class Products {
  @Cached({ key: 'product', tags: ['products'] }) async find() {
    return 'tea';
  }
  @CacheEvict({ key: 'product' }) async byKey() {}
  @CacheEvict({ tags: ['products'] }) async byTag() {}
  @CachePut({ key: 'product' }) async put() {
    return 'coffee';
  }
  @CacheEvict({ key: 'product', tenant: false }) async shared() {}
}

onTopologies(TOPOLOGIES, (the) => {
  describe('a key that two providers inherit', () => {
    const startBoth = async (key) => {
      class Rows {
        table = 'rows';
        @Cached({ key }) async find(_id) {
          return this.table;
        }
      }
      class Users extends Rows {
        override table = 'users';
      }
      class Orders extends Rows {
        override table = 'orders';
      }
      const { app, warnings } = await startWith(the.world, [Users, Orders]);
      for (const type of [Users, Orders, Users]) await app.get(type).find(1);
      return warnings();
    };

    it.each([(id) => `row:${id}`, 'rows'])('gets one warning: %s', async (key) => {
      expect(await startBoth(key)).toEqual([
        expect.stringMatching(
          /Rows.find: its `key` is the same for the providers Users and Orders/,
        ),
      ]);
    });

    it('gets none if it tells them apart', async () => {
      function key(this: any, id) {
        return `${this.table}:${id}`;
      }
      expect(await startBoth(key)).toEqual([]);
    });
  });

  describe.each(['byKey', 'byTag', 'put'])('the write %s()', (write) => {
    it.each([
      ['acme', undefined, 'has no tenant'],
      [undefined, 'acme', 'has a tenant'],
    ])('that misses an entry of the tenant %s is named once', async (reader, writer, text) => {
      const { service, warnings } = await startWith(the.world, [Products], { tenant });
      await tenants.run(reader, () => service.find());
      for (let call = 0; call < 2; call++) await tenants.run(writer, () => service[write]());
      expect(warnings()).toEqual([
        expect.stringMatching(new RegExp(`Products.${write} ${text}, .* Products.find has cached`)),
      ]);
    });

    it('is not named for another tenant, or beside a write that is meant for none', async () => {
      const { service, warnings } = await startWith(the.world, [Products], { tenant });
      await tenants.run('acme', () => service.find());
      await tenants.run('globex', () => service[write]());
      await service.shared();
      expect(warnings()).toEqual([]);
    });
  });

  describe('`argumentKeys`', () => {
    class RequestContext {
      request = new IncomingMessage(new Socket());
      constructor(readonly channel) {}
    }
    class AdminContext extends RequestContext {}
    class Catalogue {
      runs = 0;
      @Cached() async list({ context }) {
        return `${context.channel} ${++this.runs}`;
      }
    }
    const listFor = async (key) => {
      const argumentKeys = key ? [{ type: RequestContext, key }] : [];
      const { service, warnings } = await startWith(the.world, [Catalogue], { argumentKeys });
      const contexts = [new RequestContext(1), new AdminContext(1), new RequestContext(2)];
      const answers = [];
      for (const context of contexts) answers.push(await service.list({ context }));
      return { answers, warnings: warnings() };
    };

    it('says how instances of a class and its subclasses join a key', async () => {
      const answers = ['1 1', '1 1', '2 2'];
      expect(await listFor((context) => [context.channel])).toEqual({ answers, warnings: [] });
    });

    it('is named, with the class, for an argument that is unfit', async () => {
      expect((await listFor(undefined)).warnings[0]).toMatch(
        /Catalogue.list: .* list RequestContext in the module's `argumentKeys`/,
      );
    });

    it.each([
      ['throws', () => JSON.parse('')],
      ['gives the instance', (context) => ({ context })],
      ['is async', async () => 1],
    ])('caches nothing if its `key` %s', async (_name, key) => {
      const { answers, warnings } = await listFor(key);
      expect([answers, warnings.length > 0]).toEqual([['1 1', '1 2', '2 3'], true]);
    });

    it.each([
      [{ type: RequestContext }, /argumentKeys\[\].key` must be a function/],
      [{ type: 'RequestContext', key: String }, /argumentKeys\[\].type` must be a function/],
      [{ type: RequestContext, keys: String }, /Unknown option `keys`/],
    ])('refuses %j at boot', async (item, message) => {
      await expect(startWith(the.world, [], { argumentKeys: [item] })).rejects.toThrow(message);
    });
  });

  it('each miss has its label and its reason', async () => {
    const { service, cache } = await startWith(the.world, [Products], {
      defaults: { ttl: '1s', failSafe: { maxAge: '1h' } },
    });
    const misses = eventsOf(cache, 'miss');
    await service.find();
    await cache.get('product', { version: 2 });
    await the.world.advance('1s');
    await service.find();
    await cache.deleteByTag('products');
    await cache.getOrSetEntry('product', () => 'tea', { label: 'tea' });
    expect(misses.map(({ label, reason }) => `${label} ${reason}`)).toEqual([
      'Products.find absent',
      'unlabelled version',
      'Products.find expired',
      'tea invalidated',
    ]);
  });

  it('each bypass has its label and its reason', async () => {
    class Calls {
      @Cached({ key: 'k' }) async find() {}
      @Cached() async derived(_argument) {}
      @Cached({ track: true }) async tracked() {}
      @CacheEvict({ key: 'k' }) async save() {
        await this.find();
      }
    }
    const { service, cache } = await startWith(the.world, [Calls]);
    const bypasses = eventsOf(cache, 'bypass');
    await aroundTransaction(() => service.find());
    await withoutCache(() => service.find());
    await service.save();
    await cache.getOrSet('k', () => service.find());
    await service.tracked();
    await service.derived(() => {});
    await service.derived({ inner: { signal: new AbortController().signal } });
    expect(bypasses.map(({ label, reason }) => `${label} ${reason}`)).toEqual([
      ...['transaction', 'withoutCache', 'write', 'cycle'].map((why) => `Calls.find ${why}`),
      'Calls.tracked tracking',
      'Calls.derived key',
      'Calls.derived signal',
    ]);
  });
});

onTopologies(FLEETS, (the) => {
  it("a job's eviction with no tenant is named by the node that has the entry", async () => {
    const web = await startWith(the.world, [Products], { tenant });
    const worker = await startWith(the.world, [Products], { tenant });
    await tenants.run('acme', () => web.service.find());
    await worker.service.byKey();
    await the.world.quiet();
    expect(web.warnings()).toEqual([expect.stringMatching(/has no tenant, .* Products.find/)]);
  });
});
