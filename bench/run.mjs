// npm run bench -- [--rounds 7] [--only l1Hit,routes] [--subjects <pattern>] [--traces <folder>] [--write | --against 0.3.0]
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { setup as installReleases } from '../test/release/install.mjs';
import { appOf, PACKAGE, RELEASES } from '../test/release/releases.mjs';
import { ensureBinary } from '../test/support/binaries.mjs';
import { writePages } from './pages.mjs';
import { changeTable, figureTable, targetTable } from './report.mjs';
import { startSubject } from './subject.mjs';
import { POSTGRES_WORKS } from './work/postgres.mjs';
import { SHOP_WORKS } from './work/shop.mjs';
import { WORKS } from './works.mjs';

/** The subjects that are this library. */
const OURS = /^(ours|@Cached|@RateLimit|track: true|triggers$|\d)/;

const text = { type: 'string' };
const { values } = parseArgs({
  options: {
    rounds: { ...text, default: '7' },
    only: text,
    subjects: text,
    traces: text,
    against: text,
    write: { type: 'boolean' },
  },
});
const { against, traces } = values;
const rounds = Number(values.rounds);
const chosen = values.only?.split(',') ?? Object.keys(WORKS);
const mistake = [
  [!(rounds >= 1), '--rounds takes a number.'],
  [
    !chosen.every((work) => work in WORKS),
    `--only takes some of ${Object.keys(WORKS).join(', ')}.`,
  ],
  [
    against && !(against in RELEASES),
    `--against takes one of ${Object.keys(RELEASES).join(', ')}.`,
  ],
  [values.write && (values.subjects || against), '--write needs all subjects.'],
].find(([isMade]) => isMade);
if (mistake) {
  console.error(mistake[1]);
  process.exit(2);
}
if (!traces && chosen.includes('hitRatio'))
  console.error(
    'Leaving out the hit ratio: give --traces a folder of .gz files with one key on each line.',
  );
const works = chosen.filter((work) => work !== 'hitRatio' || traces);

ensureBinary('redis-server');
if (works.some((work) => work in POSTGRES_WORKS || work in SHOP_WORKS)) ensureBinary('postgres');
if (against) installReleases();

/** Who runs a work: its subjects, or ours from this checkout and from the release. */
function entrantsOf(work) {
  const names = WORKS[work].subjects.filter((name) => new RegExp(values.subjects ?? '').test(name));
  if (!against) return names.map((name) => ({ name, subject: name }));
  const subject = names.find((name) => OURS.test(name));
  const dist = pathToFileURL(`${appOf(against)}node_modules/${PACKAGE}/dist/`).href;
  return subject
    ? [
        { name: subject, subject },
        { name: against, subject, dist },
      ]
    : [];
}

/** Each entrant's figures, one for each round. */
async function compare(work, entrants) {
  const { title, run = work, given, once, warmUp = once ? 0 : 5 } = WORKS[work];
  const figures = Object.fromEntries(entrants.map(({ name }) => [name, []]));
  const started = [];
  try {
    for (const { name, subject, dist } of entrants) {
      console.error(`${title}: ${once ? 'measuring' : 'starting'} ${name}`);
      started.push({ name, ...(await startSubject(run, subject, { ...given, traces }, dist)) });
    }
    // The warm-up takes turns too: V8 drops compiled code in a process that idles for long.
    for (let round = 0; round < warmUp; round++) {
      console.error(`${title}: warm-up ${round + 1}/${warmUp}`);
      for (const { measure } of started) await measure();
    }
    for (let round = 0; round < (once ? 1 : rounds); round++) {
      // The order changes, so that nobody always follows the same neighbour.
      for (const { name, measure } of round % 2 ? started.toReversed() : started)
        figures[name].push(await measure());
      const line = started.map(({ name }) => Number(figures[name][round].toPrecision(3)));
      console.error(`${title}: round ${round + 1}  ${line.join('  ')}`);
    }
  } finally {
    for (const { stop } of started) await stop();
  }
  return figures;
}

const results = {};
for (const work of works) {
  const entrants = entrantsOf(work);
  if (entrants.length > 0) results[work] = await compare(work, entrants);
}

console.log(against ? changeTable(results) : `${targetTable(results)}\n\n${figureTable(results)}`);
if (values.write) await writePages(results);
