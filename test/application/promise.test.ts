// The library's promise: a cached call gives what the uncached call would have given.
import { AsyncLocalStorage } from 'node:async_hooks';
import fc from 'fast-check';
import { aroundTransaction, Cached, CacheEvict, CachePut, CacheService } from 'nestjs-hybrid-cache';
import { expect, it } from 'vitest';
import { onTopologies, times } from '../support/world.js';
import { begin, startIn } from './support.js';

const tenants = new AsyncLocalStorage<string | number | undefined>();
/** The writes of the caller's transaction, then those of each savepoint in it. */
const layers = new AsyncLocalStorage<Map<string, number>[]>();

/** Read committed, with savepoints. A write to a row that another transaction holds is refused. */
class Table {
  reads = 0;
  private readonly rows = new Map();
  private readonly open = new Set<Map<string, number>>();

  private get own() {
    return layers.getStore() ?? [];
  }

  read(row) {
    this.reads++;
    return (this.own.findLast((layer) => layer.has(row)) ?? this.rows).get(row) ?? 0;
  }

  write(row, value) {
    if ([...this.open].some((layer) => layer.has(row) && !this.own.includes(layer)))
      throw new Error(`${row} is locked`);
    (this.own.at(-1) ?? this.rows).set(row, value);
    return value;
  }

  async transaction(work, { join }) {
    const outer = join ? this.own : [];
    const layer = new Map();
    this.open.add(layer);
    try {
      await layers.run([...outer, layer], work);
      for (const [row, value] of layer) (outer.at(-1) ?? this.rows).set(row, value);
    } finally {
      this.open.delete(layer);
    }
  }
}

const row = (id) => `${tenants.getStore()}/${id}`;
const ofPrice = { key: (id) => `price:${id}`, tags: (id) => [`item:${id}`] };
const nothing = () => () => {};

/** The same service with the decorators, or with ones that do nothing. */
function defineShop({ Cached, CacheEvict, CachePut }: any) {
  class Shop {
    table: Table;
    cache: CacheService | undefined;

    @Cached(ofPrice)
    async price(id) {
      return this.table.read(row(id));
    }
    @Cached({ key: 'tax', tags: ['tax'], tenant: false })
    async tax() {
      return this.table.read('tax');
    }
    @Cached({ inheritTags: true })
    async gross(id) {
      return [await this.price(id), await this.tax()];
    }
    @Cached({ inheritTags: true })
    async basket(id) {
      return Promise.all([this.gross(id), this.gross(id + 1)]);
    }
    @CacheEvict({ tags: ofPrice.tags })
    async update(id, value) {
      return this.table.write(row(id), value);
    }
    @CachePut(ofPrice)
    async put(id, value) {
      return this.update(id, value);
    }
    @CacheEvict({ all: true })
    async replace(id, value) {
      return this.table.write(row(id), value);
    }
    async setTax(_id, value) {
      this.table.write('tax', value);
      await this.cache?.deleteByTag('tax', { tenant: false });
    }
  }
  return Shop;
}

const ACTIONS = {
  price: 3,
  gross: 3,
  basket: 3,
  update: 2,
  put: 3,
  replace: 1,
  setTax: 1,
  begin: 2,
  beginNew: 1,
  commit: 3,
  rollBack: 2,
};

const WRITES = new Set(['update', 'put', 'replace', 'setTax']);

const programs = fc.array(
  fc.record({
    action: fc.constantFrom(
      ...Object.entries(ACTIONS).flatMap(([action, weight]) => Array(weight).fill(action)),
    ),
    // Callers take turns, so each also runs between the steps of another's transaction.
    caller: fc.nat(2),
    tenant: fc.constantFrom(undefined, 'acme', 'acme:price', 7),
    id: fc.nat(1),
  }),
  { maxLength: 80, size: 'max' },
);

/** Runs the steps, then ends what is open and reads everything. Returns all that callers saw. */
async function run(program, shops, around, afterStep = async () => {}) {
  const table = new Table();
  for (const shop of shops) shop.table = table;
  const stacks = [[], [], []];
  const seen = [];

  async function take({ action, caller, tenant, id }, value) {
    const stack = stacks[caller];
    const inside = (work) =>
      (stack.at(-1)?.run ?? ((call) => call()))(() => tenants.run(tenant, work));
    if (action === 'commit' || action === 'rollBack') await stack.pop()?.[action]();
    else if (action.startsWith('begin')) {
      const options = { join: action === 'begin' };
      const transaction = (work) => around(() => table.transaction(work, options), options);
      // The last caller has no transactions, which keeps the cache filled.
      if (caller < 2) stack.push(await inside(() => begin(transaction)));
    } else {
      const shop = shops[caller % shops.length];
      const result = await inside(() =>
        shop[action](id, ...(WRITES.has(action) ? [value] : [])).catch(refusal),
      );
      seen.push({ action, caller, tenant, id, result });
    }
    await afterStep();
  }

  for (const [index, step] of program.entries()) await take(step, index + 1);
  for (const [caller, stack] of stacks.entries())
    while (stack.length > 0) await take({ action: 'commit', caller } as any, 0);
  for (const tenant of new Set(program.map((step) => step.tenant)))
    for (const caller of [0, 1]) await take({ action: 'basket', caller, tenant, id: 0 }, 0);
  return { seen, reads: table.reads };
}

function refusal(error) {
  if (!error.message.endsWith('is locked')) throw error;
  return error.message;
}

onTopologies(['L1 only', 'memory store', 'L1, L2 and backplane'], (current) => {
  it('a random program gives the same results with the decorators as without', async () => {
    const { world, hasL2 } = current;
    const Shop = defineShop({ Cached, CacheEvict, CachePut });
    const shops = await times(hasL2 ? 2 : 1, async () => {
      const options = { tenant: () => tenants.getStore() };
      const app = await startIn(world, { providers: [Shop], options });
      return Object.assign(app.get(Shop), { cache: app.get(CacheService) });
    });
    const Plain = defineShop({ Cached: nothing, CacheEvict: nothing, CachePut: nothing });
    const reads = { cached: 0, plain: 0 };

    const property = fc.asyncProperty(programs, async (program) => {
      await shops[0].cache.clear();
      await world.quiet();
      const plain = await run(program, [new Plain()], (work) => work());
      const cached = await run(program, shops, aroundTransaction, () => world.quiet());
      expect(cached.seen).toEqual(plain.seen);
      reads.cached += cached.reads;
      reads.plain += plain.reads;
    });
    await fc.assert(property, { seed: 1, numRuns: world.admin ? 25 : 100 });
    expect(reads.cached, 'the cache saves reads').toBeLessThan(reads.plain * 0.75);
  });
});
