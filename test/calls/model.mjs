// Holds the decorated app to the undecorated one. `allowancesOf` has all that may differ by design.
import { isDeepStrictEqual } from 'node:util';

/** Less than `lockTimeout`, and more than any plan's calls need. */
const SLOWEST = 25_000;
/** An argument of 50,000 rows may be looked into this far for each method that gets it. */
const LOOKS_PER_CALL = 2000;

const stackOf = ({ stack, heir, heirStack }) => [
  ...stack,
  ...(heir === 'overrides' ? heirStack : []),
];

const has = (method, kind) => stackOf(method).some(({ is }) => is === kind);

const isWriter = (method) => has(method, 'evict') || has(method, 'put');

/** The methods that a call of this view may meet: in a load that it shares, or beneath it. */
function methodsNear(plan, view, method) {
  const peers = plan.methods.filter((one) => one.view === view && !one.writes && !one.counts);
  const callees = plan.views[view].calls.map((call) =>
    plan.methods.find(({ name }) => name === call.method),
  );
  return [
    ...peers,
    ...(method ? [method] : []),
    ...callees.flatMap((callee) => methodsNear(plan, callee.view)),
  ];
}

/** Whether anything but the call itself may have held all the permits of one of its locks. */
function hasRivals(plan, call, calls, locks) {
  const { method, step, caller } = call;
  const runsUnasked = plan.verifies || plan.methods.flatMap(stackOf).some((one) => one.refreshes);
  if (runsUnasked || plan.views[method?.view ?? step.view].calls.length > 0) return true;
  // A load goes on after a soft timeout, and keeps its locks.
  const near = methodsNear(plan, method?.view ?? step.view, method);
  if (near.flatMap(stackOf).some(({ softTimeout }) => softTimeout !== undefined)) return true;
  const rivals = calls.filter((other) => {
    // A transaction keeps its locks, and another node cannot know that a subscriber has just left.
    const isKept = other.transaction && other.round === call.round && other.caller !== caller;
    const isEnding =
      other.manner &&
      other.caller.node !== caller.node &&
      other.began + other.took + 100 > call.began;
    return other !== call && other.from < call.to && (other.to > call.from || isKept || isEnding);
  });
  return locks.some(({ permits = 1 }) => rivals.length >= permits);
}

/** `getOrSet` stores any data as it is, and to a method that returns an Observable some of that is a list of emissions. */
function mayMisread(plan, id) {
  const { shape, calls } = plan.views[id];
  const steps = plan.rounds.flatMap(({ callers }) => callers.flatMap(({ steps }) => steps));
  const isMixed =
    steps.some(({ view }) => view === id) &&
    plan.methods.some(({ view, returns }) => view === id && returns === 'observable');
  const viewOf = (call) => plan.methods.find(({ name }) => name === call.method).view;
  return (shape === 'marker' && isMixed) || calls.some((call) => mayMisread(plan, viewOf(call)));
}

/** A refresh or a check runs what is below `@Cached`, and so outside a lock that stands above it. */
function mayRunUnlocked(plan, lock) {
  const owner = lock.split(':')[0];
  return plan.methods.some((method) => {
    const { name, stack, heir, heirStack } = method;
    const own = stack.some(({ is }) => is === 'lock');
    const specs = own || heir !== 'overrides' ? stack : [...heirStack, ...stack];
    const at = specs.findIndex(({ is, shared }) => is === 'lock' && (shared ?? name) === owner);
    const runsUnasked = ({ is, refreshes }) => is === 'cached' && (refreshes || plan.verifies);
    return at >= 0 && specs.slice(at).some(runsUnasked);
  });
}

/** A lock's holder that is answered at a soft timeout goes on beside the load that it has started, which stays inside its lock. */
const isLoadLeftBy = (outer, inner) =>
  inner.path.startsWith(`${outer.path}/`) &&
  stackOf(inner.method).some(({ softTimeout }) => softTimeout !== undefined);

/** With a free permit a call has its lock at once. If its subscriber leaves while a limit below is counted, it starts, as under that limit alone. */
function mayLeaveUnderLock({ stack }) {
  const at = stack.findIndex(({ permits }) => permits);
  return at >= 0 && stack.slice(at).some(({ is }) => is === 'limit');
}

/** Whether the limit or the lock that has refused a call is one that the call itself comes under. A transport hides its key. */
function isOwnRefusal({ refusedBy, caller, step, method }, near) {
  const [name, part] = refusedBy?.split(':') ?? [];
  const specs = near.filter((one) => one.name === name).flatMap(stackOf);
  if (specs.some(({ byUser }) => byUser)) return part === caller.user;
  // A view that is built on others asks for other rows.
  const isForRow = part !== undefined && near.every(({ view }) => view === method?.view);
  const takesBoth = method?.crossesRows || method?.stack.some(({ rows }) => rows);
  const rows = takesBoth ? [1, 2] : step.style === 'shared' ? [1] : step.ids;
  return !isForRow || rows.includes(Number.parseInt(part));
}

/** A change that a caller makes after an `await` of its own is taken back, or else one warning names the method. */
const isWarnedOfReuse = (method, { warnings }) =>
  method?.isPaced && warnings.filter((line) => line.includes(`.${method.name}: `)).length === 1;

/** Two cached methods that are called in one go start as the store answers, and one cannot see what the other has yet to write. */
function hasOvertakenWriter(path, { runs, calls }) {
  const { caller, step } = calls.find((call) => call.path === path) ?? {};
  const [first] = runs.filter((run) =>
    calls.some((call) => call.path === run.path && call.caller === caller),
  );
  return step?.sharedAs !== undefined && step !== caller.steps[0] && first.path === path;
}

/** Each caller's calls under one lock, in the order of their starts. A load that is shared or checked starts when it will. */
function startsOf(plan, { runs, calls }) {
  const byCaller = new Map();
  for (const { path } of runs) {
    const { method, caller } = calls.find((call) => call.path === path) ?? {};
    if (!method?.keepsOrder) continue;
    const peers = calls.filter((call) => call.method === method);
    if (has(method, 'cached') && (peers.length > 1 || plan.verifies)) continue;
    byCaller.set(caller, [...(byCaller.get(caller) ?? []), path]);
  }
  return byCaller.values();
}

/** Where a call may differ from the undecorated one. */
function allowancesOf(plan, call, calls) {
  const { method, step, round, caller, manner, entries } = call;
  const near = methodsNear(plan, method?.view ?? step.view, method);
  const locks = near.flatMap(stackOf).filter(({ is }) => is === 'lock');
  const rivals = locks.some(({ byUser }) => byUser)
    ? calls.filter((other) => other.caller.user === caller.user)
    : calls;
  const mayBeBusy = locks.length > 0 && hasRivals(plan, call, rivals, locks);
  // A transaction keeps its locks, so two callers can take them in opposite orders.
  // So does an override that writes, whose `super` is called for two rows.
  const keepsLocks = ({ within, steps }) =>
    /commit|rollback/.test(within) ||
    plan.methods.some(
      (one) => one.crossesRows && isWriter(one) && steps.some((at) => at.method === one.name),
    );
  const mayDeadlock = locks.length > 0 && round.callers.some(keepsLocks);
  const isOver = ({ name }, { limit, byUser, by, skips }) => {
    const callsOf = (user) => entries.get(`${name}:${user}`) ?? 0;
    if (skips && skips === caller.user) return false;
    return (
      (byUser || by ? callsOf(caller.user) : entries.get(name) - (skips ? callsOf(skips) : 0)) >
      limit
    );
  };
  const isImpatient = ({ onBusy, wait }) => onBusy === 'throw' || wait < 100;
  const isOwn = isOwnRefusal(call, near);
  const isOn = (plan.mode ?? 'on') === 'on';
  const specs = method ? stackOf(method) : [];
  const mayBeLimited = isOwn && near.some((one) => stackOf(one).some((spec) => isOver(one, spec)));
  const mayTimeOut = mayDeadlock || (isOwn && mayBeBusy && locks.some(isImpatient));
  const isUncached = specs.some(
    ({ is, skips }) => is === 'cached' && skips && skips === caller.user,
  );
  const catches = method?.delegate?.catches;
  return {
    refusals: [
      mayBeLimited && 429,
      mayTimeOut && 409,
      step.abortsAfter !== undefined && 'aborted',
      specs.some(({ hardTimeout }) => hardTimeout) && 'timed out',
      specs.some(({ fails }) => fails) && 'option',
    ],
    /** A skip, or a refusal that a method catches, changes the answer of the call that meets it. */
    mayBeSkipped:
      (mayBeBusy &&
        (catches ? locks : (method?.stack ?? [])).some(({ onBusy }) => onBusy === 'skip')) ||
      (catches && (mayBeLimited || mayTimeOut)),
    /** Its result is made of an argument that its caller changes meanwhile, and it may end at another moment. */
    mayEchoChange: step.marksAtOnce,
    mayBeSlow: mayDeadlock,
    mayMisread: mayMisread(plan, method?.view ?? step.view),
    /** A hit on an entry that another method has stored under the route's key sets no header. */
    mayLackHeader: isOn && method?.setsHeader && stackOf(method).some(({ hasKey }) => hasKey),
    /** A hit, or another caller's load, stands in for the method. A check runs it again. */
    mayRunOtherThanOnce:
      !method ||
      (isOn && !isUncached && manner !== 'called without cache' && has(method, 'cached')),
    /** Its subscriber may have left while it waited for a lock. */
    mayNotRun: manner?.startsWith('leaves') && has(method, 'lock') && !isWriter(method),
    /** How many of a row's commits an answer must reflect, where an eviction is on its way or missing. */
    oldestRank: ({ row }, views, { settled, latest }) => {
      if (caller.within || !isOn) return latest.get(row) ?? 0;
      const isEvicted = views.every((view) => plan.views[view].evictedBy !== 'nothing');
      return isEvicted ? (settled.get(row) ?? 0) : 0;
    },
  };
}

/** Each row that an answer shows, with the views that it came through. */
function factsIn(value, views = []) {
  if (typeof value !== 'object' || value === null) return [];
  const [fact, parts] = value['@emissions'] ?? [value.fact, value.parts];
  if (!fact?.row) return Object.values(value).flatMap((item) => factsIn(item, views));
  const through = [...views, fact.view];
  return [[fact, through], ...factsIn(parts, through)];
}

function* faultsOfCall(plan, call, plain, decorated) {
  const { path, outcome, before, transaction, method } = call;
  const allowed = allowancesOf(plan, call, decorated.calls);
  if (call.took > SLOWEST && !allowed.mayBeSlow) yield ['wait', `${path} took ${call.took} ms`];
  if (outcome.refusal && allowed.refusals.includes(outcome.refusal)) return;
  if (allowed.mayMisread || allowed.mayEchoChange || isWarnedOfReuse(method, decorated)) return;
  if (allowed.mayBeSkipped && isDeepStrictEqual(outcome.value, [null])) return;

  const lacksHeader = allowed.mayLackHeader && !outcome.value?.header;
  const ignored = ['version', ...(lacksHeader ? ['header'] : [])];
  const [got, expected] = [outcome, plain.outcome].map((one) =>
    JSON.stringify(one, (name, value) => (ignored.includes(name) ? undefined : value)),
  );
  if (got !== expected) return yield ['answer', `${path} got ${got}, and undecorated ${expected}`];
  const runs = decorated.runs.filter((run) => run.path === path).length;
  const wanted = call.manner === 'takes one twice' || method?.callsSuperTwice ? 2 : 1;
  if (runs !== wanted && !allowed.mayRunOtherThanOnce && !(runs === 0 && allowed.mayNotRun))
    yield ['runs', `${method.name} ran ${runs} times for ${path}`];
  const hasWorked = decorated.afterLeaving.some((one) => one.path === path && one.step === 'work');
  if (call.manner === 'leaves' && isWriter(method) && !hasWorked)
    yield ['cut short', `${method.name} was not followed to its end for ${path}`];
  for (const [fact, views] of factsIn(outcome.value)) {
    const { row, version } = fact;
    // Its transaction's own write, or a later one of that transaction's.
    const own = transaction?.get(row);
    const rank = decorated.versionsOf(row).indexOf(version);
    const isRight = before.own.has(row)
      ? version >= before.own.get(row) && version <= own
      : rank >= allowed.oldestRank(fact, views, before) || (rank < 0 && version <= own);
    if (!isRight) yield ['version', `${path} got version ${version} of ${row}`];
  }
}

/** A limit for each client counts every request that it does not skip, also one that the cache answers. */
function* faultsOfClientLimits(method, { calls }) {
  const served = calls.filter((call) => call.method === method && !call.outcome.refusal);
  for (const { limit, by, skips } of method.stack.filter(({ isPerClient }) => isPerClient)) {
    const users = served.map(({ caller }) => caller.user).filter((user) => user !== skips);
    const clients = users.map((user) => (by ? user : 'one address'));
    for (const client of new Set(clients)) {
      const count = clients.filter((one) => one === client).length;
      if (count > limit)
        yield ['limit', `${method.name} served ${client} ${count} times under a limit of ${limit}`];
    }
  }
}

/** Each fault, as its kind and a message. */
export function* faultsOf(plan, plain, decorated) {
  for (const { path, method, given } of decorated.runs) {
    const twins = plain.runs.filter((run) => run.path === path && run.method === method);
    const [twin] = twins;
    if (
      isWarnedOfReuse(
        plan.methods.find(({ name }) => name === method),
        decorated,
      )
    )
      continue;
    if (twin && !twins.some((one) => isDeepStrictEqual(given, one.given))) {
      const [seen, expected] = [given, twin.given].map((one) => JSON.stringify(one));
      yield ['arguments', `${method} was given ${seen} for ${path}, and undecorated ${expected}`];
    }
  }
  for (const call of decorated.calls) {
    const twin = plain.calls.find(({ path }) => path === call.path);
    yield* faultsOfCall(plan, call, twin, decorated);
  }
  for (const starts of startsOf(plan, decorated))
    if (!isDeepStrictEqual(starts, starts.toSorted()))
      yield ['order', `calls got their lock in the order ${starts.join(', ')}`];
  for (const { path, method, step } of decorated.afterLeaving)
    if (
      !isWriter(method) &&
      (step === 'work' || (has(method, 'lock') && !mayLeaveUnderLock(method)))
    )
      yield ['cancel', `${method.name} did its ${step} for ${path}, whose subscriber had left`];
  for (const { path } of decorated.unsubscribed)
    yield ['unsubscribed', `the method ran for ${path}, and its Observable had no subscriber`];
  for (const method of plan.methods) {
    const runs = decorated.runs.filter((run) => run.method === method.name);
    // No decorator can follow work that begins after the method's promise has resolved.
    const isWarnedOf = decorated.warnings.some((line) => line.includes(`${method.name} returns a`));
    const follows = ['lock', 'evict', 'put'].some((kind) => has(method, kind));
    if (method.returns === 'promised observable' && follows && runs.length > 0 && !isWarnedOf)
      yield ['silence', `nothing says that the decorators of ${method.name} end before its work`];
    yield* faultsOfClientLimits(method, decorated);
    for (const { limit, byRow, byUser, countsFailures } of plan.verifies ? [] : method.stack) {
      const most = byRow || byUser ? limit * 3 : limit;
      if (
        runs.length > most &&
        !countsFailures &&
        method.place === 'service' &&
        !has(method, 'cached')
      )
        yield ['limit', `${method.name} ran ${runs.length} times under a limit of ${limit}`];
    }
  }
  for (const [path, [{ name }, seen]] of decorated.jobs) {
    const [, expected] = plain.jobs.get(path);
    const warnings = decorated.warnings.filter((line) => line.includes(`.${name}: `));
    if (seen !== expected && warnings.length !== 1 && !hasOvertakenWriter(path, decorated))
      yield [
        'edits',
        `${path} has ${seen}, and undecorated ${expected}, with ${warnings.length} warnings`,
      ];
  }
  for (const { hold, others } of decorated.overlaps) {
    const isOwnWork = (other) => isLoadLeftBy(hold, other) || isLoadLeftBy(other, hold);
    if (!mayRunUnlocked(plan, hold.lock) && !others.every(isOwnWork))
      yield ['lock', `${hold.lock} had too many holders`];
  }
  for (const [{ tally }, count] of decorated.tallies)
    if (tally !== count) yield ['lost write', `${count} calls added up to ${tally}`];
  if (decorated.looks > LOOKS_PER_CALL * (plain.runs.length + decorated.runs.length))
    yield ['work', `the rows of an argument were looked into ${decorated.looks} times`];
}
