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

/** The decorators that a call of this view may meet: in a load that it shares, or beneath it. */
function decoratorsNear(plan, view, method) {
  const peers = plan.methods.filter((one) => one.view === view && !one.writes && !one.counts);
  const callees = plan.views[view].calls.map((call) =>
    plan.methods.find(({ name }) => name === call.method),
  );
  return [
    ...[...peers, ...(method ? [method] : [])].flatMap(stackOf),
    ...callees.flatMap((callee) => decoratorsNear(plan, callee.view)),
  ];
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
  const { stack } = plan.methods.find(({ name }) => name === lock.split(':')[0]);
  const below = stack.slice(stack.findIndex(({ is }) => is === 'lock'));
  return below.some(({ is, refreshes }) => is === 'cached' && (refreshes || plan.verifies));
}

/** Where a call may differ from the undecorated one. */
function allowancesOf(plan, { method, step, round, caller }) {
  const near = decoratorsNear(plan, method?.view ?? step.view, method);
  const locks = near.filter(({ is }) => is === 'lock');
  // A transaction keeps its locks, so two callers can take them in opposite orders.
  const mayDeadlock =
    locks.length > 0 && round.callers.some(({ within }) => /commit|rollback/.test(within));
  return {
    refusals: [
      near.some(({ limit }) => limit < 1e6) && 429,
      (mayDeadlock || locks.some(({ onBusy }) => onBusy === 'throw')) && 409,
    ],
    mayBeSkipped: method?.stack.some(({ onBusy }) => onBusy === 'skip'),
    mayBeSlow: mayDeadlock,
    mayMisread: mayMisread(plan, method?.view ?? step.view),
    /** A hit on an entry that another method has stored under the route's key sets no header. */
    mayLackHeader: method?.setsHeader && stackOf(method).some(({ hasKey }) => hasKey),
    /** A hit, or another caller's load, stands in for the method. A check runs it again. */
    mayRunOtherThanOnce: !method || stackOf(method).some(({ is }) => is === 'cached'),
    /** How many of a row's commits an answer must reflect, where an eviction is on its way or missing. */
    oldestRank: ({ row }, views, { settled, latest }) => {
      if (caller.within) return latest.get(row) ?? 0;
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
  const allowed = allowancesOf(plan, call);
  if (call.took > SLOWEST && !allowed.mayBeSlow) yield ['wait', `${path} took ${call.took} ms`];
  if (outcome.refusal && allowed.refusals.includes(outcome.refusal)) return;
  if (allowed.mayMisread) return;
  if (allowed.mayBeSkipped && isDeepStrictEqual(outcome.value, [null])) return;

  const lacksHeader = allowed.mayLackHeader && !outcome.value?.header;
  const ignored = ['version', ...(lacksHeader ? ['header'] : [])];
  const [got, expected] = [outcome, plain.outcome].map((one) =>
    JSON.stringify(one, (name, value) => (ignored.includes(name) ? undefined : value)),
  );
  if (got !== expected) return yield ['answer', `${path} got ${got}, and undecorated ${expected}`];
  const runs = decorated.runs.filter((run) => run.path === path).length;
  if (runs !== 1 && !allowed.mayRunOtherThanOnce)
    yield ['runs', `${method.name} ran ${runs} times for ${path}`];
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

/** Each fault, as its kind and a message. */
export function* faultsOf(plan, plain, decorated) {
  for (const { path, method, given } of decorated.runs) {
    const twin = plain.runs.find((run) => run.path === path && run.method === method);
    if (twin && !isDeepStrictEqual(given, twin.given)) {
      const [seen, expected] = [given, twin.given].map((one) => JSON.stringify(one));
      yield ['arguments', `${method} was given ${seen} for ${path}, and undecorated ${expected}`];
    }
  }
  for (const call of decorated.calls) {
    const twin = plain.calls.find(({ path }) => path === call.path);
    yield* faultsOfCall(plan, call, twin, decorated);
  }
  for (const lock of decorated.overlaps)
    if (!mayRunUnlocked(plan, lock)) yield ['lock', `${lock} had two holders`];
  for (const [{ tally }, count] of decorated.tallies)
    if (tally !== count) yield ['lost write', `${count} calls added up to ${tally}`];
  if (decorated.looks > LOOKS_PER_CALL * (plain.runs.length + decorated.runs.length))
    yield ['work', `the rows of an argument were looked into ${decorated.looks} times`];
}
