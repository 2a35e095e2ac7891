// An entry holds the answer of the very call that its tenant, key and tags name.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Cached, CachePut, HybridCacheModule } from 'nestjs-hybrid-cache';
import { expect, it } from 'vitest';
import { startContext } from '../support/apps.js';
import { gate, onTopologies } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

onTopologies(TOPOLOGIES, (the) => {
  const context = new AsyncLocalStorage<{ tenant: string }>();

  it.each([
    ['an argument', (query) => query.tenant],
    ['async context', () => context.getStore().tenant],
  ])('a load is not stored if the tenant in %s has changed by its end', async (_, tenant) => {
    const origin = gate();
    class Products {
      @Cached({ key: 'product', tenant }) async find(query) {
        await origin.factory();
        return `${tenant(query)}'s product`;
      }
    }
    const { service, warnings } = await startWith(the.world, [Products]);
    const find = (query) => context.run(query, () => service.find(query));
    const reused = { tenant: 'acme' };
    const first = find(reused);
    await origin.started;
    reused.tenant = 'globex';
    origin.finish();
    await first;
    expect(await find({ tenant: 'acme' })).toBe("acme's product");
    expect(warnings()).toEqual([expect.stringContaining('was not stored')]);
  });

  it('a put does not store an entry without the tags that its reader inherits', async () => {
    let price = 1;
    class Products {
      @Cached({ key: 'price', tags: ['prices'] }) async price() {
        return price;
      }
      @Cached({ key: 'product', inheritTags: true }) async find() {
        return { price: await this.price() };
      }
      @CachePut({ key: 'product' }) async save() {
        return { price: await this.price() };
      }
    }
    const { service, cache } = await startWith(the.world, [Products]);
    await service.save();
    await service.find();
    price = 2;
    await cache.deleteByTag('prices');
    expect(await service.find()).toEqual({ price: 2 });
  });
});

it("a named cache keeps calls apart by the app's tenant where their `tenant` function gives nothing", async () => {
  const current = new AsyncLocalStorage<string>();
  class Rows {
    @Cached({ cache: 'other', tenant: (given) => given }) async list(given?: string) {
      return `rows of ${given ?? current.getStore()}`;
    }
  }
  const app = await startContext({
    providers: [Rows],
    options: { tenant: () => current.getStore() },
    imports: [HybridCacheModule.forRoot({ logger: false, name: 'other' })],
  });
  const listFor = (tenant) => current.run(tenant, () => app.get(Rows).list());
  expect([await listFor('acme'), await listFor('globex')]).toEqual([
    'rows of acme',
    'rows of globex',
  ]);
});
