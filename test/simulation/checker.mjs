// Holds a recorded history to the guarantees in docs/guarantees.md.
import { checkTransactions } from './transaction-checker.mjs';
import { checkCoordination } from './coordination.mjs';
import { LOCK_TIMEOUT, RULE, TOUCH_TTL, TTL } from './workload.mjs';

const L2_TIMEOUT = 500;
/** The longest that a write waits for other nodes. */
const NODE_WAIT = 500;
/** The bound for a write that G3 does not cover: one that was replayed, or whose notice vanished. */
const CONVERGENCE = 3000;
/** A caller may join a load whose call to L2 failed this long ago. */
const JOIN = 2000;
/** A node runs its own load after this many of other nodes' loads in a row have stored nothing. */
const FAILED_WAITS = 3;

/** The index of the first item for which `isPast` holds, in a list where it holds from there on. */
function bisect(list, isPast) {
  let [low, high] = [0, list.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isPast(list[middle])) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** Of the writes that had taken effect by some time, the one that began last. */
class Frontier {
  steps = [];

  /** In order of `at`. */
  add(at, write) {
    if (write.began > (this.steps.at(-1)?.write.began ?? -Infinity)) this.steps.push({ at, write });
  }

  before(time) {
    return this.steps[bisect(this.steps, ({ at }) => at >= time) - 1]?.write;
  }
}

function group(create) {
  const groups = new Map();
  return (...names) => {
    const name = names.join(' ');
    if (!groups.has(name)) groups.set(name, create());
    return groups.get(name);
  };
}

/**
 * Returns the violations, each with the times of the events that it involves.
 * `transit`: the longest that a write can be under way after it has timed out.
 * `isCalm(from, to)`: whether no fault was injected then. `slack`: the leeway of a timed check.
 * `stalledFor(node, from, to)`: how long that node's process stood still then.
 */
export function check(events, { transit, isCalm, slack, stalledFor = () => 0 }) {
  const history = events.toSorted((a, b) => a.at - b.at);
  const violations = [];
  const report = (guarantee, message, ...involved) =>
    violations.push({ guarantee, message, involved });
  const ofType = (type) => history.filter((event) => event.type === type);
  for (const event of ofType('error')) report('G5', event.message, event);
  checkValues(history, report, { transit, slack, stalledFor });
  checkTransactions(history, report);
  checkLoads(history, report, isCalm);
  checkLimits(ofType('consume'), ofType('decision'), report, stalledFor);
  checkLocks(history, report);
  checkCoordination(history, report, isCalm);
  return violations;
}

function checkValues(history, report, { transit, slack, stalledFor }) {
  const values = new Map();
  const writes = new Map();
  const frontier = group(() => new Frontier());
  const troubles = group(() => []);
  const touches = group(() => []);
  const backplaneFailedAt = new Map();
  const losses = history.filter(({ type }) => type === 'lost notice');
  const takeEffect = (scope, at, write) => {
    if (write.kind === 'touch') return frontier(scope, write.keys[0], 'touched').add(at, write);
    for (const key of write.keys) {
      if (write.kind === 'deleteByPrefix') frontier(scope, key, 'built from').add(at, write);
      frontier(scope, key, 'fresh').add(at, write);
      if (!write.kind.startsWith('expire')) frontier(scope, key, 'stale').add(at, write);
    }
  };

  for (const event of history) {
    const { type, at } = event;
    if (type === 'trouble') troubles(event.node).push(at);
    if (type === 'backplane failed') backplaneFailedAt.set(event.node, at);
    // A value is older than every write that begins after `born`.
    if (type === 'load') values.set(event.value, { ...event, born: at });
    if (type === 'loaded') values.get(event.value).storedAt = at;
    if (type === 'write') {
      writes.set(event.write, { ...event });
      if (event.kind === 'touch') touches(event.keys[0]).push(writes.get(event.write));
      if (event.kind === 'set')
        values.set(event.write, { ...event, key: event.keys[0], born: Infinity, storedAt: at });
    }
    if (type === 'written') {
      const write = Object.assign(writes.get(event.write), { synced: event.synced, at });
      if (write.kind === 'set') values.get(write.write).born = event.synced ? at : at + transit;
      takeEffect(write.node, at, write);
      if (event.synced) takeEffect('L2', at, write);
      if (event.synced || event.isSeenByAll) takeEffect('all nodes', at, write);
      // One timeout for L2, one for a backplane that is not part of it, and the other nodes.
      // A notice that the backplane has failed to send is reported through L2, which is a third call.
      const calls = backplaneFailedAt.get(write.node) >= write.began ? 3 : 2;
      const allowed = calls * L2_TIMEOUT + NODE_WAIT + stalledFor(write.node, write.began, at);
      const isOneCall = write.kind !== 'clear' && !write.hasSteps;
      if (isOneCall && at - write.began > allowed + slack)
        report('G5', 'a write waited too long', write);
    }
    if (type === 'settled') {
      const write = Object.assign(writes.get(event.write), { settledAt: at });
      takeEffect('L2', at, write);
      takeEffect('fleet', at, write);
    }
  }

  for (const read of history.filter(({ type }) => type === 'read')) {
    const value = values.get(read.value);
    if (value?.key !== read.key) {
      report('G7', 'a value came from nowhere, or from another key', read);
      continue;
    }
    if (read.mode && read.mode !== 'on' && !read.isOwn)
      report('G14', `a call in the mode '${read.mode}' got what its factory had not given`, read);
    const overtakenBy = (scope, time, effect = read.stale ? 'stale' : 'fresh') => {
      const candidates = [frontier(scope, read.key, effect).before(time)];
      // A page also inherits the prefixes of the part that it was built from.
      if (value.part && effect !== 'touched')
        candidates.push(frontier(scope, value.part, 'built from').before(time));
      return candidates.find((write) => write?.began > value.born);
    };
    const times = troubles(read.node);
    const reachesL2 = !(times[bisect(times, (at) => at >= read.began - JOIN)] <= read.at);
    const own = overtakenBy(read.node, read.began);
    const inL2 = read.fromL2 && overtakenBy('L2', read.began);
    const awaited = reachesL2 && overtakenBy('all nodes', read.began);
    // The backplane broke its contract: a message vanished, and later ones arrived.
    const hasVanished = ({ node, at }) =>
      node === read.node && awaited.began <= at && at <= awaited.at;
    const other = reachesL2 && overtakenBy('fleet', read.began - CONVERGENCE);
    const name = (write, guarantee) => (read.stale ? 'G8' : write.synced ? guarantee : 'G6');
    if (own)
      report(
        name(own, 'G2'),
        'a node returned a value from before its own write',
        read,
        value,
        own,
      );
    else if (inL2)
      report(name(inL2, 'G2'), 'L2 held a value from before a write', read, value, inL2);
    else if (awaited && !losses.some(hasVanished))
      report('G3', 'a node returned a value from before an awaited write', read, value, awaited);
    else if (other)
      report(name(other, 'G3'), 'a node had not converged after 3 s', read, value, other);
    if (read.stale) continue;
    // Any touch may have renewed it, and one that this node must know of has ended its first TTL.
    const earlier = touches(read.key).slice(
      0,
      bisect(touches(read.key), ({ began }) => began > read.at),
    );
    const renewedAt = Math.max(
      ...earlier
        .slice(-10)
        .map(({ at, synced }) => (synced === undefined ? at + 4 * L2_TIMEOUT : at)),
    );
    const touch =
      overtakenBy(read.node, read.began, 'touched') ??
      (reachesL2 && overtakenBy('fleet', read.began - CONVERGENCE, 'touched'));
    // A put is a write too, so one that overlaps the touch may come after it, with its own TTL.
    const put = writes.get(read.value);
    const touched = touch && !(put?.wasPut && (put.synced === undefined || put.at > touch.began));
    const freshUntil = Math.max(touched ? 0 : value.storedAt + TTL, renewedAt + TOUCH_TTL);
    const stalled = ['A', 'B', 'C'].map((node) => stalledFor(node, value.storedAt, read.began));
    if (read.began > freshUntil + L2_TIMEOUT + transit + slack + Math.max(...stalled))
      report(
        'G1',
        `a value was fresh after ${touched ? 'the TTL of a touch' : 'its TTL'}`,
        read,
        value,
      );
  }
}

/** Two loads of a key overlap only after a write, a failure, a fault, the lock timeout, waits in vain, or a third load's result. */
function checkLoads(history, report, isCalm) {
  const running = new Map();
  const excusedAt = new Map();
  const prefixDeletedAt = new Map();
  /** When a load of the key last gave a value after it had been taken over. */
  const filledAt = new Map();
  /** The nodes of a key's latest loads in a row that failed or met a write. */
  const wasted = group(() => []);
  const isOvertaken = ({ key, part, at }) =>
    excusedAt.get(key) > at - 1000 || prefixDeletedAt.get(part) > at - 1000;
  const hasWaitedInVain = ({ key, node }) => {
    const owners = wasted(key).slice(-FAILED_WAITS);
    return owners.length === FAILED_WAITS && !owners.includes(node);
  };
  for (const event of history) {
    if (event.type === 'write') for (const key of event.keys) excusedAt.set(key, event.at);
    if (event.type === 'write' && event.kind === 'deleteByPrefix')
      for (const key of event.keys) prefixDeletedAt.set(key, event.at);
    if (event.type === 'loaded') {
      const load = running.get(event.value);
      running.delete(event.value);
      if (event.failed) excusedAt.set(load.key, event.at);
      else if (event.at - load.at > LOCK_TIMEOUT - L2_TIMEOUT) filledAt.set(load.key, event.at);
      if (isOvertaken(load)) wasted(load.key).push(load.node);
      else wasted(load.key).length = 0;
    }
    if (event.type !== 'load') continue;
    const earlier = [...running.values()].findLast(({ key }) => key === event.key);
    running.set(event.value, event);
    if (!earlier || event.at - earlier.at > LOCK_TIMEOUT - L2_TIMEOUT) continue;
    // A takeover's load may itself be overtaken by the slow load that it stood in for. It can then
    // store nothing, and a refresh of the slow load's entry does not wait for it.
    const excused =
      filledAt.get(event.key) > earlier.at ||
      isOvertaken(earlier) ||
      [earlier, event].some(hasWaitedInVain) ||
      !isCalm(earlier.at - 5000, event.at);
    if (!excused) report('G4', 'two loads ran at once', earlier, event);
  }
}

function checkLimits(calls, decisions, report, stalledFor) {
  const admitted = group(() => []);
  for (const decision of decisions) {
    if (decision.allowed && admitted(decision.window).push(decision) > RULE.limit) {
      report('G9', 'a window admitted more than its limit', ...admitted(decision.window));
    }
    if (!decision.allowed && decision.count > 0 && decision.count <= RULE.limit)
      report('G9', 'a call within the limit was refused', decision);
    const stalled = ['A', 'B', 'C'].map((node) => stalledFor(node, 0, decision.at));
    const earliest = decision.began - RULE.window - 4 * L2_TIMEOUT - Math.max(...stalled);
    const made =
      bisect(calls, ({ at }) => at > decision.at) - bisect(calls, ({ at }) => at >= earliest);
    if (decision.count > made) report('G9', 'a call was counted twice', decision);
  }
}

function checkLocks(history, report) {
  let holder;
  let last;
  for (const event of history) {
    if (event.type === 'left' && event.fencingToken === holder?.fencingToken) holder = undefined;
    // A holder that stalls is told of its loss only when it runs again.
    if (['crash', 'stall'].includes(event.type) && event.node === holder?.node) holder = undefined;
    if (event.type !== 'entered') continue;
    if (holder) report('G10', 'two holders had live leases', holder, event);
    if (event.fencingToken <= last?.fencingToken)
      report('G10', 'a fencing token did not rise', last, event);
    holder = last = event;
  }
}
