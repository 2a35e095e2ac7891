// Two nodes read and write a real PostgreSQL beside an outside writer, one of them through PgBouncer,
// while the faults of faults.mjs take turns.
import { fork } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import pg from 'pg';
import { appOf, PACKAGE, TRACKING_RELEASES } from '../../release/releases.mjs';
import { seededRandom } from '../../simulation/workload.mjs';
import { ensureBinary } from '../../support/binaries.mjs';
import { until } from '../../support/servers.mjs';
import { check } from './checker.mjs';
import { startServers } from './faults.mjs';
import { now, pickWrite, write } from './workload.mjs';

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '300' },
    seed: { type: 'string', default: '1' },
    postgres: { type: 'boolean' },
    release: { type: 'string' },
  },
});
const [seconds, seed, { release }] = [Number(values.seconds), Number(values.seed), values];
const isRelease = release === undefined || TRACKING_RELEASES.includes(release);
if (!(seconds >= 20 && seconds <= 3600) || !Number.isSafeInteger(seed) || !isRelease) {
  console.error(
    '--seconds takes 20 to 3600, --seed a whole number, and --release one that `npm run test:release` has built.',
  );
  process.exit(2);
}
const build = release
  ? pathToFileURL(`${appOf(release)}node_modules/${PACKAGE}/dist/esm`).href
  : new URL('../../../dist/esm', import.meta.url).href;
/** How long after a fault both nodes must have hits again. */
const RECOVERY = 15_000;

for (const name of ['redis-server', 'postgres', 'pgbouncer']) ensureBinary(name);
const history = [];
const lastHits = { A: [], B: [] };
function record(event) {
  history.push(event);
  if (event.isHit) lastHits[event.by] = [...lastHits[event.by].slice(-19), event.at];
}
const random = seededRandom(seed);
const servers = await startServers({ build, random, record });

const workers = ['A', 'B'].map((id, index) => {
  const url = index === 0 ? servers.pooled : servers.direct;
  const settings = {
    id,
    seed: seed * 10 + index,
    build,
    url,
    redis: servers.redis,
    install: index === 1,
  };
  return fork(new URL('worker.mjs', import.meta.url), [JSON.stringify(settings)])
    .on('message', (events) => events.forEach(record))
    .on(
      'exit',
      (code) => code && record({ type: 'error', message: `a worker exited with ${code}` }),
    );
});

const running = new AbortController();
async function repeat(pause, work) {
  while (!running.signal.aborted)
    await work().then(
      () => sleep(pause),
      () => sleep(pause),
    );
}
const outside = new pg.Pool({ connectionString: servers.direct, max: 1 }).on('error', () => {});
const beside = Promise.all([
  repeat(50, async () => record(await write(outside, 'outside', pickWrite(random, 'outside')))),
  repeat(500, () => servers.countConnections()),
]);

async function expectHits(after) {
  const since = now();
  const hasHits = (hits) => hits.length === 20 && hits[0] > since;
  await until(() => Object.values(lastHits).every(hasHits), RECOVERY).catch(() =>
    record({ type: 'no hits', at: now(), after }),
  );
}

const faults = [];
const kinds = Object.keys(servers.faults);
const start = now();
try {
  await expectHits('the boot');
  for (let round = 0; now() < start + seconds * 1000; round++) {
    const [kind, from] = [kinds[round % kinds.length], now()];
    console.log(`${((from - start) / 1000).toFixed(0).padStart(4)} s  ${kind}`);
    await servers.faults[kind](workers).catch(({ message }) =>
      record({ type: 'error', at: now(), message: `${kind}: ${message}` }),
    );
    faults.push({ kind, from, to: now() });
    // A write that was missed shows only once G12's time has passed.
    await sleep(random.between(3500, 5000));
    await expectHits(kind);
  }
} finally {
  running.abort();
  await beside;
  for (const worker of workers) worker.kill('SIGKILL');
  await outside.end();
  await servers.stop();
}

const found = check(history, faults);
const all = (type) => history.filter((event) => event.type === type);
console.table({
  faults: faults.length,
  reads: all('read').length,
  hits: all('read').filter(({ isHit }) => isHit).length,
  writes: all('write').length,
  'failed writes': all('failed write').length,
  'failed calls to Redis': all('l2Error').length,
  'most connections of one tracker': Math.max(...all('connections').map(({ count }) => count)),
  ...Object.fromEntries(Object.entries(found).map(([name, { length }]) => [name, length])),
});
for (const [name, events] of Object.entries(found))
  for (const event of events.slice(0, 3))
    console.log(name, JSON.stringify(event), `(started at ${start})`);
process.exitCode = Object.values(found).some(({ length }) => length > 0) ? 1 : 0;
