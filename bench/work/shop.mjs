// Tracking on a shop whose tables have the shapes of a large app: slugs with a plain index, composite keys,
// and one channel that nearly every row belongs to. A page takes several statements, as an ORM sends them.
import pg from 'pg';
import { atLeast } from '../targets.mjs';
import { boot, library, rate } from './common.mjs';
import { startDatabase } from './postgres.mjs';

const { trackPostgres } = await library('postgres/index.js');

const [PRODUCTS, SHELVES, CALLS] = [600, 30, 5000];
const SCHEMA = `
CREATE TABLE channel (id int PRIMARY KEY);
CREATE TABLE product (id int PRIMARY KEY, shelf_id int, is_shown boolean DEFAULT true);
CREATE TABLE wording (id serial PRIMARY KEY, product_id int REFERENCES product, language text, slug text, name text);
CREATE TABLE variant (id int PRIMARY KEY, product_id int REFERENCES product, sku text);
CREATE TABLE offer (variant_id int REFERENCES variant, channel_id int REFERENCES channel, price int, PRIMARY KEY (variant_id, channel_id));
CREATE TABLE stock (variant_id int REFERENCES variant, depot int, count int, PRIMARY KEY (depot, variant_id));
CREATE TABLE cart_line (cart int, variant_id int REFERENCES variant, count int, PRIMARY KEY (cart, variant_id));
CREATE INDEX ON product (shelf_id); CREATE INDEX ON wording (slug); CREATE INDEX ON wording (product_id); CREATE INDEX ON variant (product_id);
INSERT INTO channel VALUES (1), (2);
INSERT INTO product SELECT n, n % ${SHELVES} FROM generate_series(0, ${PRODUCTS - 1}) n;
INSERT INTO wording (product_id, language, slug, name) SELECT id, language, language || '-' || id, 'Product ' || id FROM product, unnest('{en,de}'::text[]) language;
INSERT INTO variant SELECT n, n / 3, 'SKU ' || n FROM generate_series(0, ${3 * PRODUCTS - 1}) n;
INSERT INTO offer SELECT id, 1, 100 FROM variant UNION ALL SELECT id, 2, 90 FROM variant WHERE id % 50 = 0;
INSERT INTO stock SELECT id, depot, 5 FROM variant, generate_series(1, 2) depot;
ANALYZE`;

const OFFERS = 'variant v JOIN offer o ON o.variant_id = v.id AND o.channel_id = 1';

const PAGES = {
  async product(rows, id) {
    const [product] = await rows(
      `SELECT DISTINCT p.id, w.name FROM ${OFFERS} JOIN product p ON p.id = v.product_id JOIN wording w ON w.product_id = p.id WHERE w.slug = $1`,
      `en-${id}`,
    );
    const variants = await rows(
      `SELECT v.id, sku, price FROM ${OFFERS} WHERE product_id = $1 ORDER BY 1`,
      product.id,
    );
    const stock = [];
    for (const variant of variants)
      stock.push(
        await rows('SELECT count FROM stock WHERE depot = 1 AND variant_id = $1', variant.id),
      );
    return { product, variants, stock };
  },
  shelf: (rows, id) =>
    rows(
      `SELECT p.id, w.name, min(price) FROM ${OFFERS} JOIN product p ON p.id = v.product_id JOIN wording w ON w.product_id = p.id
       WHERE shelf_id = $1 AND language = 'en' GROUP BY 1, 2 ORDER BY 1`,
      id % SHELVES,
    ),
  search: (rows, id) =>
    rows('SELECT slug FROM wording WHERE name LIKE $1 ORDER BY 1 LIMIT 12', `%t ${id % 8}%`),
  cart: (rows, id) =>
    rows(
      `SELECT sku, price * l.count AS total FROM ${OFFERS} JOIN cart_line l ON l.variant_id = v.id WHERE cart = $1 ORDER BY 1`,
      id % 40,
    ),
};

const WRITES = [
  'INSERT INTO cart_line VALUES ($1 % 40, $1, 1) ON CONFLICT (cart, variant_id) DO UPDATE SET count = cart_line.count + 1',
  "UPDATE wording SET name = name || '!' WHERE product_id = $1 AND language = 'en'",
  'UPDATE offer SET price = price + 1 WHERE variant_id = 3 * $1 AND channel_id = 1',
  'UPDATE stock SET count = count + 1 WHERE variant_id = 3 * $1 AND depot = 1',
];

const shopWork = (title, figure, unit, target) => ({
  title: `Shop, ${title}`,
  run: 'shop',
  given: { figure },
  unit,
  once: figure !== 'rate',
  warmUp: figure === 'rate' ? 3 : 0,
  subjects: figure === 'rate' ? ['track: true', 'uncached'] : ['track: true'],
  targets: [target],
});

export const SHOP_WORKS = {
  shop: shopWork('calls one at a time', 'rate', '/s', atLeast(2.3, 'track: true', ['uncached'])),
  shopHits: shopWork('hits', 'hits', '%', { subject: 'track: true', least: 70 }),
  shopSql: shopWork("statements saved, the tracker's probes counted", 'saved', '%', {
    subject: 'track: true',
    least: 60,
  }),
  shopStale: shopWork(`stale reads in ${CALLS.toLocaleString('en')} calls`, 'stale', '', {
    subject: 'track: true',
    most: 0,
  }),
};

/** Pages are picked by Zipf's law. 4% of calls add to a cart, and 1.5% edit a product. */
export async function shop(subject, { redis, figure }) {
  const url = await startDatabase(SCHEMA);
  const tracker =
    subject === 'uncached' ? undefined : trackPostgres({ connection: url, install: true });
  const { cache } = await boot({ redis, tracker, defaults: { ttl: '1h' } });
  const pool = new (tracker?.driver ?? pg).Pool({ connectionString: url }).on('error', () => {});
  const totals = { reads: 0, loads: 0, stale: 0, sent: 0, uncached: 0 };
  const counting =
    (total) =>
    async (sql, ...values) => (totals[total]++, (await pool.query(sql, values)).rows);
  // oxlint-disable-next-line typescript/unbound-method
  const { query } = pg.Client.prototype;
  pg.Client.prototype.query = function (statement, ...rest) {
    if (/^(VALUES|EXPLAIN)/.test(statement.text)) totals.sent++;
    return query.call(this, statement, ...rest);
  };
  let seed = 1;
  const random = () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647;

  async function call() {
    const [kind, id] = [random(), Math.floor(PRODUCTS ** random()) - 1];
    if (kind < 0.055) return pool.query(WRITES[kind < 0.04 ? 0 : 1 + (seed % 3)], [id]);
    const name = kind < 0.55 ? 'product' : kind < 0.75 ? 'shelf' : kind < 0.88 ? 'search' : 'cart';
    const load = () => (totals.loads++, PAGES[name](counting('sent'), id));
    const key = `${name}:${id % { product: PRODUCTS, shelf: SHELVES, search: 8, cart: 40 }[name]}`;
    const page = await (tracker ? cache.getOrSet(key, load, { track: true }) : load());
    totals.reads++;
    if (figure === 'rate') return page;
    const truth = await PAGES[name](counting('uncached'), id);
    if (JSON.stringify(page) !== JSON.stringify(truth)) totals.stale++;
    return page;
  }

  if (figure === 'rate') return rate(call, { chunk: 20, round: 1500 });
  for (let left = CALLS; left > 0; left--) await call();
  const { reads, loads, sent, uncached, stale } = totals;
  return { hits: 100 * (1 - loads / reads), saved: 100 * (1 - sent / uncached), stale }[figure];
}
