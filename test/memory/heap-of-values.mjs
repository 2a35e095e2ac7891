// Run with --expose-gc. Prints, for each sort of value, the heap that L1 takes and what it counts.
import { memoryStore } from '../../dist/esm/index.js';
import { Runtime } from '../../dist/esm/runtime/runtime.js';

function heap() {
  for (let i = 0; i < 2; i++) globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

const fresh = (value) => JSON.parse(JSON.stringify(value));
const titleIn = (page, i) =>
  /<title>(.*)<\/title>/.exec(
    `<title>A title of some length ${i}</title>${page.repeat(20_000)}`,
  )[1];
class Order {
  constructor(i) {
    Object.assign(
      this,
      fresh({ id: i, total: i + 0.5, note: `A note for order ${i}`, tags: ['web'] }),
      { at: new Date(i) },
    );
  }
}
const orders = (i) => Array.from({ length: 50 }, (_, j) => new Order(50 * i + j));

/** How many entries, and the key, value and options of each. */
const SORTS = {
  titles: [3000, (i) => [`k${i}`, titleIn('x', i)]],
  'titles of Chinese pages, in objects': [3000, (i) => [`k${i}`, { title: titleIn('茶', i) }]],
  'keys and tags that are cut from pages': [
    3000,
    (i) => [titleIn('x', i), i, { tags: [titleIn('y', i)] }],
  ],
  'Chinese text': [500, (i) => [`k${i}`, fresh({ text: `${i}${'茶'.repeat(5000)}` })]],
  'English with one wide character': [
    300,
    (i) => [`k${i}`, [...orders(i), 'the price is 5 € for each']],
  ],
  entities: [300, (i) => [`k${i}`, orders(i)]],
  'entities by reference': [300, (i) => [`k${i}`, orders(i), { clone: false }]],
  numbers: [20_000, (i) => [`k${i}`, i + 0.5]],
  'lists of numbers': [300, (i) => [`k${i}`, Array.from({ length: 500 }, (_, j) => i + j / 7)]],
  dictionaries: [
    3000,
    (i) => [
      `k${i}`,
      Object.fromEntries(Array.from({ length: 10 }, (_, j) => [`user-${i}-${j}`, j])),
    ],
  ],
  bytes: [3000, (i) => [`k${i}`, Buffer.from(`bytes ${i}`)]],
};

async function measure(count, make, afterSet) {
  const node = await new Runtime('default', {}).start();
  const fill = async (from, to) => {
    for (let i = from; i < to; i++) {
      const [key, value, options] = make(i);
      await node.cache.set(key, value, options);
      await afterSet?.(node.cache, key);
    }
    return [heap(), node.cache.stats().size];
  };
  // The first half pays for compiled code.
  const [before, after] = [await fill(0, count), await fill(count, 2 * count)];
  await node.close();
  return { heap: after[0] - before[0], counted: after[1] - before[1] };
}

const figures = {};
for (const [name, [count, make]] of Object.entries(SORTS))
  figures[name] = await measure(count, make);
figures['entities that are then shared'] = await measure(...SORTS.entities, (cache, key) =>
  cache.get(key, { clone: false }),
);

const { cache } = await new Runtime('default', { store: memoryStore() }).start();
const keys = Array.from({ length: 100_000 }, (_, i) => `k${i}`);
const before = heap();
let batchPeak = 0;
const found = await cache.getOrSetMany(
  keys,
  (missing) => {
    batchPeak = Math.max(batchPeak, heap() - before);
    return new Map(missing.map((key) => [key, 1]));
  },
  { l2: false },
);
console.log(JSON.stringify({ figures, batchPeak, found: found.size }));
