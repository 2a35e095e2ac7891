// One subject, in a process of its own. It says when it is ready, then measures a round on each message.
import * as caching from './work/caching.mjs';
import * as coordination from './work/coordination.mjs';
import * as cost from './work/cost.mjs';
import * as freshness from './work/freshness.mjs';
import * as functions from './work/functions.mjs';
import * as growth from './work/growth.mjs';
import * as lists from './work/lists.mjs';
import * as postgres from './work/postgres.mjs';
import * as routes from './work/routes.mjs';
import * as scripts from './work/scripts.mjs';
import * as shop from './work/shop.mjs';

process.on('disconnect', () => process.exit());
const [work, subject, settings] = process.argv.slice(2);
// A work that is measured once gives its figure, and the others a function.
const prepared = await {
  ...caching,
  ...coordination,
  ...cost,
  ...freshness,
  ...functions,
  ...growth,
  ...lists,
  ...postgres,
  ...routes,
  ...scripts,
  ...shop,
}[work](subject, JSON.parse(settings));
process.on('message', async () =>
  process.send(typeof prepared === 'function' ? await prepared() : prepared),
);
process.send('ready');
