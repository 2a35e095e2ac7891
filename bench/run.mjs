// npm run bench -- [--rounds 15] [--only l1Hit,routes12] [--subjects <pattern>] [--traces <folder>] [--write]
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { format, resolveConfig } from 'prettier';
import { ensureBinary } from '../test/support/binaries.mjs';
import { startRedis } from '../test/support/servers.mjs';
import { chart, figureTable, targetTable } from './report.mjs';
import { startSubject } from './subject.mjs';
import { POSTGRES_WORKS } from './work/postgres.mjs';
import { SHOP_WORKS } from './work/shop.mjs';
import { WORKS } from './works.mjs';

const text = { type: 'string' };
const { values } = parseArgs({
  options: {
    rounds: { ...text, default: '15' },
    only: text,
    subjects: text,
    traces: text,
    write: { type: 'boolean' },
  },
});
const rounds = Number(values.rounds);
const chosen = values.only?.split(',') ?? Object.keys(WORKS);
if (!(rounds >= 1) || !chosen.every((work) => work in WORKS) || (values.write && values.subjects)) {
  console.error(
    `--rounds takes a number, and --only some of ${Object.keys(WORKS).join(', ')}. --write needs all subjects.`,
  );
  process.exit(2);
}
if (!values.traces && chosen.includes('hitRatio'))
  console.error(
    'Leaving out the hit ratio: give --traces a folder of .gz files with one key on each line.',
  );
const works = chosen.filter((work) => work !== 'hitRatio' || values.traces);
const here = (path) => fileURLToPath(new URL(path, import.meta.url));

ensureBinary('redis-server');
if (works.some((work) => work in POSTGRES_WORKS || work in SHOP_WORKS)) ensureBinary('postgres');
const redis = await startRedis();
const redisVersion = /redis_version:(\S+)/.exec(await redis.call('INFO', 'server'))[1];
await redis.stop();

/** Each subject's figures, one for each round. */
async function compare(work) {
  const { title, run = work, given, once, warmUp = once ? 0 : 5 } = WORKS[work];
  const names = WORKS[work].subjects.filter((name) => new RegExp(values.subjects ?? '').test(name));
  const figures = Object.fromEntries(names.map((name) => [name, []]));
  const subjects = [];
  try {
    for (const name of names) {
      console.error(`${title}: ${once ? 'measuring' : 'starting'} ${name}`);
      subjects.push(await startSubject(run, name, { ...given, traces: values.traces }));
    }
    // The warm-up takes turns too: V8 drops compiled code in a process that idles for long.
    for (let round = 0; round < warmUp; round++) {
      console.error(`${title}: warm-up ${round + 1}/${warmUp}`);
      for (const { measure } of subjects) await measure();
    }
    for (let round = 0; round < (once ? 1 : rounds); round++) {
      // The order changes, so that nobody always follows the same neighbour.
      for (const { name, measure } of round % 2 ? subjects.toReversed() : subjects)
        figures[name].push(await measure());
      const line = names.map((name) => Number(figures[name][round].toPrecision(3))).join('  ');
      console.error(`${title}: round ${round + 1}  ${line}`);
    }
  } finally {
    for (const subject of subjects) await subject.stop();
  }
  return figures;
}

const results = {};
for (const work of works) results[work] = await compare(work);

console.log(`${targetTable(results)}\n\n${figureTable({ [process.versions.node]: results })}`);
if (values.write) await writePage();

/** Adds this run to the earlier ones of this checkout, so that the page can be made in parts. */
async function writePage() {
  const folder = here('../.cache/bench/results/');
  mkdirSync(folder, { recursive: true });
  const read = (name) => JSON.parse(readFileSync(folder + name, 'utf8'));
  const byNode = Object.fromEntries(readdirSync(folder).map((name) => [name, read(name)]));
  const { node } = process.versions;
  byNode[node] = { ...byNode[node], ...results };
  writeFileSync(folder + node, JSON.stringify(byNode[node]));

  const versionOf = (name) =>
    JSON.parse(readFileSync(here(`node_modules/${name}/package.json`), 'utf8')).version;
  const peers = Object.keys(
    JSON.parse(readFileSync(here('package.json'), 'utf8')).dependencies,
  ).map((name) => `${name} ${versionOf(name)}`);
  const roundsOn = (works) =>
    Math.max(
      ...Object.values(works).flatMap((work) => Object.values(work).map(({ length }) => length)),
    );
  const runs = Object.entries(byNode).map(
    ([name, works]) => `${roundsOn(works)} rounds on Node ${name}`,
  );
  const machine = `Measured on ${cpus().length} cores of an ${cpus()[0].model}, with Redis ${redisVersion}, in ${runs.join(' and ')}.`;
  const report = `${machine}\nPeers: ${peers.join(', ')}.\n\n${figureTable(byNode)}`;
  const page = here('../docs/performance.md');
  const updated = readFileSync(page, 'utf8').replace(
    /(<!-- results -->).*(<!-- end of results -->)/s,
    `$1\n\n${report}\n\n$2`,
  );
  writeFileSync(page, await format(updated, { ...(await resolveConfig(page)), filepath: page }));
  writeFileSync(
    here('../docs/images/performance.svg'),
    chart(byNode[Object.keys(byNode).sort()[0]]),
  );
}
