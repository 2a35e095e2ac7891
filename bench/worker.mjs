// Takes one measurement, in a process of its own, and prints it.
import * as caching from './work/caching.mjs';
import * as coordination from './work/coordination.mjs';
import * as routes from './work/routes.mjs';

const [work, subject, settings] = process.argv.slice(2);
console.log(await { ...caching, ...coordination, ...routes }[work](subject, JSON.parse(settings)));
process.exit();
