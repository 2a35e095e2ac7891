// Real nodes on a manual clock. Everything that happens follows from the seed.
import './no-real-time.mjs';
import 'reflect-metadata';
import { Runtime } from '../../dist/esm/runtime/runtime.js';
import { ManualClock } from '../../dist/esm/testing/index.js';
import { ApplicationWorkload, currentTenant, TENANT_PAIRS } from './application-workload.mjs';
import { check } from './checker.mjs';
import { CoordinationWorkload } from './coordination.mjs';
import { Network, TRANSIT } from './network.mjs';
import { DEFAULTS, KEYS, seededRandom, Workload } from './workload.mjs';

const HOSTS = 3;
const DURATION = 14_000;
const FAULTS = [
  'hang',
  'refuse',
  'slow',
  'lose replies',
  'subscriber killed',
  'subscriber silent',
  'lose a notice',
  'crash',
  'stall',
  'stall',
];

function planFaults(random) {
  return Array.from({ length: random.between(0, 5) }, () => {
    const [kind, from] = [random.pick(FAULTS), random.between(200, DURATION - 1000)];
    // A fault with no host is the store's.
    const isOfHost = kind === 'crash' || kind === 'stall' || random.chance(0.8);
    const host = isOfHost ? random.between(0, HOSTS - 1) : undefined;
    const length = random.between(200, kind === 'stall' && random.chance(0.7) ? 900 : 7000);
    return { kind, host, from, to: Math.min(DURATION, from + length) };
  });
}

/** In every third seed, someone on call changes the mode a few times. It has its own draws, and leaves the rest of a plan as it is. */
function planModes(seed) {
  const random = seededRandom(~seed);
  const modes =
    seed % 3 === 0
      ? [random.pick(['off', 'shadow']), random.pick(['off', 'shadow', 'on']), 'on']
      : [];
  const times = modes.map(() => random.between(200, DURATION - 1000)).sort((a, b) => a - b);
  return modes.map((mode, step) => ({ mode, at: times[step], host: random.between(0, HOSTS - 1) }));
}

/** Nothing here does I/O, so it lets promises run between timers without a turn of the event loop. */
class QuickClock extends ManualClock {
  async settle() {
    await Promise.resolve();
    await new Promise((resolve) => process.nextTick(resolve));
  }
}

export const LOADS = { mixed: Workload, coordination: CoordinationWorkload };

export async function simulate(seed, load = 'mixed') {
  const random = seededRandom(seed);
  const clock = new QuickClock();
  const faults = planFaults(random);
  const faultAt = (host, time) =>
    faults.find((fault) => (fault.host ?? host) === host && fault.from <= time && time < fault.to)
      ?.kind;
  const stalls = faults.filter(({ kind }) => kind === 'stall');
  /** The first moment from `time` on at which the host's process runs. */
  const awakeAt = (host, time) => {
    const stall = stalls.find((one) => one.host === host && one.from <= time && time <= one.to);
    return stall ? awakeAt(host, stall.to + 1) : time;
  };
  const network = new Network(clock, random, faultAt, awakeAt);
  const history = [];
  let ticks = 0;
  // The fraction orders events within one millisecond.
  const now = () => clock.now() + ++ticks / 1e7;
  const writeShare = random.pick([0.05, 0.15, 0.3]);
  const recovery = { maxPending: random.pick([2, 1000]) };
  const limits = { maxInvalidatedTags: random.pick([1, 1000]) };
  const tenants = load === 'mixed' && seed % 2 === 0 ? random.pick(TENANT_PAIRS) : undefined;
  const hosts = [];

  function boot(index) {
    const host = { index, id: `${'ABC'[index]}${clock.now()}`, crashed: false, skew: 0 };
    const setTimer = (callback, delay) =>
      network.setTimerOn(host, () => host.crashed || callback(), delay);
    const own = { now: () => clock.now(), wallTime: () => clock.wallTime() + host.skew, setTimer };
    const noteMode = (line) => {
      if (!host.crashed && line.includes('the mode of the cache'))
        history.push({ type: 'mode', node: host.id, at: now(), isOn: line.includes('is on') });
    };
    host.node = new Runtime('default', {
      store: network.storeFor(host),
      clock: own,
      defaults: DEFAULTS,
      autoRecovery: recovery,
      limits,
      tenant: tenants && currentTenant,
      logger: { log: noteMode, warn: noteMode, error() {} },
    });
    const sleep = (delay) => new Promise((resolve) => setTimer(resolve, delay));
    const record = (event) => {
      if (host.crashed) return;
      history.push(event);
      if (event.type === 'written' && random.chance(0.4)) readAfterWrite(host);
    };
    host.workload = new (tenants ? ApplicationWorkload : LOADS[load])({
      id: host.id,
      node: host.node,
      random,
      now,
      sleep,
      record,
      writeShare,
      tenants,
      // A log of one record has no room for the reminder that prefixes are in use.
      deletesPrefixes: limits.maxInvalidatedTags > 1,
    });
    host.node.start().then(() => (host.ready = true), fail);
    hosts[index] = host;
  }
  const isAwake = ({ index }) => awakeAt(index, clock.now()) === clock.now();
  /** The next request of the user who has just written lands on another node. */
  function readAfterWrite(writer) {
    const host = random.pick(hosts.filter(({ index }) => index !== writer.index));
    if (host.ready && isAwake(host) && clock.now() < DURATION) void host.workload.readAll();
  }
  const fail = (error) =>
    history.push({ type: 'error', at: now(), message: String(error?.stack ?? error) });

  process.on('unhandledRejection', fail);
  for (let index = 0; index < HOSTS; index++) boot(index);
  for (const { host, from } of faults.filter(({ kind }) => kind === 'crash')) {
    clock.setTimer(() => {
      hosts[host].workload.record('crash');
      hosts[host].crashed = true;
      boot(host);
    }, from);
  }
  for (const { host, from, to } of stalls) {
    clock.setTimer(() => hosts[host].workload.record('stall'), from);
    // A process that wakes may see a request before its timers and its sockets.
    clock.setTimer(() => {
      const { ready, workload } = hosts[host];
      if (ready && awakeAt(host, to) === to + 1 && load === 'mixed') void workload.readAll();
    }, to);
  }
  const changes = load === 'mixed' ? planModes(seed) : [];
  for (const { mode, at, host } of changes) {
    const confirm = ({ synced }) => {
      const end = clock.now();
      const isAlone = !changes.some(
        (other) => other.at !== at && at - 6000 < other.at && other.at <= end,
      );
      const hasNoFault = !faults.some((fault) => fault.from <= end && fault.to >= at - 3000);
      const isKnown = hosts.every(({ node }) => node.cache.stats().modes.cache.mode === mode);
      if (isAlone && hasNoFault && !isKnown)
        fail(`setMode('${mode}') resolved before every node had it`);
      if (!synced && faults.length === 0) fail('setMode was not confirmed');
    };
    const refused = (error) => error.name === 'StoreUnavailableError' || fail(error);
    clock.setTimer(() => {
      if (hosts[host].ready && isAwake(hosts[host]))
        hosts[host].node.cache.setMode(mode).then(confirm, refused);
    }, at);
  }
  // Calls come in bursts, because races need calls that are close together.
  for (
    let time = 100;
    time < DURATION;
    time += random.chance(0.7) ? random.between(0, 25) : random.between(100, 700)
  ) {
    clock.setTimer(() => {
      const host = random.pick(hosts);
      if (random.chance(0.1)) host.skew = random.between(-900_000, 900_000);
      if (host.ready && isAwake(host)) void host.workload.step();
    }, time);
  }
  async function run(duration) {
    for (let left = duration; left > 0; left -= 200) {
      await clock.advance(200);
      for (const { workload } of hosts) workload.observe();
    }
  }
  const isBusy = ({ workload, node }) =>
    workload.running > 0 ||
    node.cache.stats().pendingInvalidations > 0 ||
    node.cache.stats().l2.breaker !== 'closed';

  await run(DURATION);
  while (hosts.some(isBusy) && clock.now() < DURATION + 30_000) await run(200);
  if (hosts.some(isBusy)) fail('a call never ended, or a node never recovered');
  await run(3200);
  for (const { workload } of hosts) for (const key of KEYS) void workload.get(key, now(), false);
  await run(400);
  let closed = 0;
  for (const { node } of hosts) node.close().then(() => closed++, fail);
  await clock.advance(6000);
  if (closed < HOSTS) fail('a node did not close');
  for (const { node } of hosts) if (node.engine.l1.fences.size > 0) fail('a fence was left open');
  // Unhandled rejections are reported at a turn of the event loop.
  await new Promise(setImmediate);
  process.off('unhandledRejection', fail);

  // A node that has forgotten a tag ends every tagged load from before it, of any tenant.
  const forgetsTag = (from, to) =>
    tenants !== undefined &&
    history.filter(({ kind, at }) => /ByTag|clear/.test(kind) && from <= at && at <= to).length >
      limits.maxInvalidatedTags;
  // Only a node that is on shares its loads.
  const modes = history.filter(({ type }) => type === 'mode');
  const isOnAgain = (change, from) =>
    modes.some(({ node, at, isOn }) => isOn && node === change.node && change.at < at && at < from);
  const isAllOn = (from, to) =>
    modes.every((one) => one.isOn || one.at > to || isOnAgain(one, from));
  const isCalm = (from, to) =>
    !faults.some((fault) => fault.from <= to && fault.to >= from) &&
    !forgetsTag(from, to) &&
    isAllOn(from, to);
  const stalledFor = (node, from, to) =>
    stalls
      .filter((stall) => stall.host === 'ABC'.indexOf(node[0]))
      .filter((stall) => stall.from <= to && stall.to + 1 >= from)
      .reduce((sum, stall) => sum + stall.to + 1 - stall.from, 0);
  const violations = check(history, { transit: TRANSIT, isCalm, slack: 1, stalledFor });
  return { load, faults: [...faults, ...changes], history, violations };
}

export function describeFailure(seed, { load, faults, violations }) {
  const lines = violations
    .slice(0, 3)
    .flatMap(({ guarantee, message, involved }) => [
      `  ${guarantee}: ${message}`,
      ...involved.map((event) => `    ${JSON.stringify(event)}`),
    ]);
  return [
    `Seed ${seed} failed. Replay it with: npm run simulate -- --load ${load} --from ${seed} --seeds 1 --trace`,
    `  faults: ${JSON.stringify(faults)}`,
    ...lines,
  ].join('\n');
}
