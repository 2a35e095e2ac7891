// npm run simulate -- [--seeds 1000] [--from 1] [--load mixed] [--trace]
import { parseArgs } from 'node:util';
import { describeFailure, LOADS, simulate } from './simulate.mjs';

const options = {
  seeds: { type: 'string', default: '1000' },
  from: { type: 'string', default: '1' },
  load: { type: 'string', default: 'mixed' },
  trace: { type: 'boolean' },
};
const { values } = parseArgs({ options });
const [seeds, from] = [Number(values.seeds), Number(values.from)];
if (!Number.isSafeInteger(seeds) || !Number.isSafeInteger(from) || seeds < 1) {
  console.error('--seeds and --from take whole numbers, such as --seeds 1000 --from 1.');
  process.exit(2);
}

if (!Object.hasOwn(LOADS, values.load)) {
  console.error(`--load takes one of: ${Object.keys(LOADS).join(', ')}.`);
  process.exit(2);
}

const counts = {
  failed: 0,
  read: 0,
  write: 0,
  load: 0,
  decision: 0,
  entered: 0,
  taken: 0,
  permit: 0,
  transfer: 0,
};
const broken = new Set();
const heapMegabytes = [];
const started = performance.now();
for (let seed = from; seed < from + seeds; seed++) {
  const result = await simulate(seed, values.load);
  for (const event of result.history) {
    if (event.type in counts) counts[event.type]++;
    if (values.trace) console.log(JSON.stringify(event));
  }
  if (result.violations.length > 0 && ++counts.failed <= 3)
    console.log(describeFailure(seed, result));
  for (const { guarantee } of result.violations) broken.add(guarantee);
  if ((seed - from + 1) % 1000 === 0) {
    globalThis.gc?.();
    heapMegabytes.push(Math.round(process.memoryUsage().heapUsed / 1e5) / 10);
    console.log(
      `${seed - from + 1} seeds, ${counts.failed} failed, heap ${heapMegabytes.at(-1)} MB`,
    );
  }
}
console.log(
  JSON.stringify({
    seeds,
    ...counts,
    broken: [...broken],
    seconds: Math.round((performance.now() - started) / 1000),
  }),
);
process.exitCode = counts.failed > 0 ? 1 : 0;
