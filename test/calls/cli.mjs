// npm run calls -- [--seeds 1000] [--from 1] [--mode on] [--release 0.3.0]
import '../simulation/no-real-time.mjs';
import 'reflect-metadata';
import { parseArgs } from 'node:util';
import { appOf, PACKAGE, RELEASES } from '../release/releases.mjs';
import { check, describeFailure } from './check.mjs';
import { generate } from './plan.mjs';

const text = { type: 'string' };
const { values } = parseArgs({
  options: {
    seeds: { ...text, default: '1000' },
    from: { ...text, default: '1' },
    release: text,
    mode: text,
  },
});
const [seeds, from] = [Number(values.seeds), Number(values.from)];
const isRelease = values.release === undefined || Object.hasOwn(RELEASES, values.release);
if (!Number.isSafeInteger(seeds) || !Number.isSafeInteger(from) || seeds < 1 || !isRelease) {
  console.error(
    '--seeds and --from take whole numbers, and --release one that `npm run test:release` has built.',
  );
  process.exit(2);
}

/** Of each ten seeds, one runs in shadow mode and one with the cache off. */
const modeOf = (seed) => (values.release ? undefined : { 3: 'shadow', 7: 'off' }[seed % 10]);
const root = values.release ? `${appOf(values.release)}node_modules/${PACKAGE}` : '../..';
const lib = {
  ...(await import(`${root}/dist/esm/index.js`)),
  ...(await import(`${root}/dist/esm/testing/index.js`)),
};
const totals = { seeds, failed: 0, calls: 0, hits: 0 };
const kinds = {};
const started = performance.now();
for (let seed = from; seed < from + seeds; seed++) {
  const result = await check(lib, seed, { ...generate(seed), mode: values.mode ?? modeOf(seed) });
  totals.calls += result.calls;
  totals.hits += result.hits;
  if (result.faults.length > 0 && ++totals.failed <= 3)
    console.log(await describeFailure(lib, seed, result));
  for (const kind of new Set(result.faults.map(([found]) => found)))
    (kinds[kind] ??= []).push(seed);
  if ((seed - from + 1) % 1000 === 0)
    console.log(`${seed - from + 1} seeds, ${totals.failed} failed`);
}
for (const [kind, found] of Object.entries(kinds))
  console.log(`${kind}: ${found.length} seeds, such as ${found.slice(0, 10).join(', ')}`);
const seconds = Math.round((performance.now() - started) / 1000);
console.log(JSON.stringify({ ...totals, seconds }));
process.exitCode = totals.failed > 0 ? 1 : 0;
