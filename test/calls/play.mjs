// Has a plan's callers use its app, on a manual clock.
import { seededRandom } from '../simulation/workload.mjs';
import { bootNode } from './app.mjs';
import { argumentFor, CALLERS_EDITS, looks, stateOf } from './arguments.mjs';
import { lateStore } from './late-store.mjs';
import { beneath, callEach, keyOf } from './methods.mjs';
import { here, Origin } from './origin.mjs';

/** Longer than `lockTimeout`, so that a load that waits for itself is seen to end late. */
const GIVE_UP = 200_000;
const ROLLBACK = new Error('rolled back');
const STATUSES = {
  RateLimitExceededError: 429,
  LockTimeoutError: 409,
  AbortError: 'aborted',
  FactoryTimeoutError: 'timed out',
  OptionError: 'option',
  SerializationError: 'option',
};

/** Changes the rows that a result shows. */
function spoil(value) {
  if (typeof value !== 'object' || value === null) return;
  if ('row' in value) value.view = 'spoiled';
  else Object.values(value).forEach(spoil);
}

/** Moves the clock until the work has ended. */
async function finish(clock, work) {
  let isDone = false;
  const done = work.finally(() => (isDone = true));
  done.catch(() => {});
  for (
    const start = clock.now();
    !isDone;
    await clock.advance(clock.now() - start > 500 ? 250 : 10)
  )
    if (clock.now() - start > GIVE_UP) throw new Error('a call never ended');
  return done;
}

/** `lib` is the library's exports, with `ManualClock`. Resolves to the record of what happened. */
export async function play(plan, seed, lib, isDecorated) {
  const clock = new lib.ManualClock();
  const origin = new Origin(clock);
  const nodes = [];
  let isClosing = false;
  const isUp = () => nodes.length === plan.nodes && !isClosing;
  const options = {
    clock,
    logger: { warn: (line) => origin.warnings.push(line), error() {}, log() {}, debug() {} },
    ...(plan.nodes > 1 && { store: lateStore(lib, clock, seededRandom(seed), isUp) }),
    ...(plan.hasTenants && { tenant: () => here.getStore()?.tenant }),
    ...(plan.mode && { mode: plan.mode }),
    ...(plan.verifies && { defaults: { verify: '100%' } }),
  };
  while (nodes.length < (isDecorated ? plan.nodes : 1))
    nodes.push(await bootNode(plan, origin, isDecorated ? lib : undefined, options));

  /** Makes one call, and records what its caller knew before it and got from it. */
  async function record(name, about, call) {
    const { transaction } = here.getStore();
    const [written, counted] = [[], []];
    const before = {
      settled: new Map(origin.settled),
      latest: new Map([...origin.committed].map(([row, { length }]) => [row, length - 1])),
      own: new Map(transaction),
    };
    const [began, from] = [clock.now(), origin.ticks++];
    const path = `${here.getStore().path}/${name}`;
    let refusedBy;
    const outcome = await beneath(name, async () => call(), { written, counted }).then(
      (value) => {
        const seen = value === undefined ? null : JSON.parse(JSON.stringify(value));
        if (about.step.spoilsResult) spoil(value);
        return { value: seen };
      },
      (error) => {
        refusedBy = error.key;
        return { refusal: STATUSES[error.name] ?? error.status ?? error.stack };
      },
    );
    origin.settle(written);
    const span = { from, to: origin.ticks++, began, took: clock.now() - began };
    const entries = new Map(origin.entries);
    origin.calls.push({
      ...about,
      ...span,
      path,
      before,
      transaction,
      outcome,
      refusedBy,
      entries,
    });
    return counted.length;
  }

  function useService({ cache, methods }, step, about) {
    const view = plan.views[step.view];
    const load = async (id) => (await beneath(`row ${id}`, () => methods.answer(view, id, 5)))[0];
    const read = (id) =>
      cache?.getOrSet(keyOf(view, id), () => load(id), methods.entryOptions(view, id)) ?? load(id);
    if (step.style !== 'batch')
      return Promise.all(step.ids.map((id, index) => record(index, about, () => read(id))));

    // Its factory asks the cache for the very keys that it is loading.
    const ids = [...new Set(step.ids)].filter((id) => id !== 3);
    const keys = ids.map((id) => keyOf(view, id));
    const loadAll = async (missing) =>
      new Map(await Promise.all(missing.map(async (key) => [key, await read(+key.at(-1))])));
    const tags = ids.flatMap((id) => methods.entryOptions(view, id).tags);
    const batchOptions = { ...methods.entryOptions(view, 0), tags };
    return record('batch', about, async () => [
      ...(await (cache?.getOrSetMany(keys, loadAll, batchOptions) ?? loadAll(keys))),
    ]);
  }

  async function useMethod(node, step, about, sharedArguments) {
    const method = node.methods.named(step.method);
    const { sharedAs = method } = step;
    if (step.style === 'shared' && !sharedArguments.has(sharedAs))
      sharedArguments.set(sharedAs, argumentFor(method.takes, 1));
    let job;
    const call = async (arg, index) => {
      for (const name of step.edits ?? []) CALLERS_EDITS[name](arg, arg.id);
      if (step.edits) job = arg;
      if (step.abortsAfter !== undefined) arg.signal = abortedAfter(step.abortsAfter);
      const manner = step.manner === 'leaves second' ? [undefined, 'leaves'][index] : step.manner;
      const counted = await record(index, { ...about, method, manner }, () =>
        node.call(method, arg, manner),
      );
      if (method.counts) origin.tallies.set(arg, (origin.tallies.get(arg) ?? 0) + counted);
    };
    const shared = step.style === 'shared' ? sharedArguments.get(sharedAs) : undefined;
    await callEach(step, method.takes, call, shared, (time) => origin.pause(time));
    if (job) origin.jobs.set(here.getStore().path, [method, stateOf(job)]);
  }

  function abortedAfter(delay) {
    const controller = new AbortController();
    void Promise.resolve(origin.pause(delay)).then(() => controller.abort());
    return controller.signal;
  }

  async function runCaller(caller, round, sharedArguments) {
    const node = nodes[caller.node % nodes.length];
    const steps = async () => {
      const started = [];
      for (const [index, step] of caller.steps.entries()) {
        const about = { round, caller, step };
        const running = beneath(index, () =>
          step.method
            ? useMethod(node, step, about, sharedArguments)
            : useService(node, step, about),
        );
        if (step.isNotAwaited) started.push(running);
        else await running;
      }
      await Promise.all(started);
    };
    await origin.pause(caller.after);
    if (!caller.within) return steps();
    if (caller.within === 'withoutCache') return lib.withoutCache(steps);
    const transaction = new Map();
    let commits = [];
    const work = async () => {
      await here.run({ ...here.getStore(), transaction }, steps);
      if (caller.within === 'rollback') throw ROLLBACK;
      commits = [...transaction].map(([row, version]) => origin.commit(row, version));
    };
    await lib.aroundTransaction(work).catch((error) => {
      if (error !== ROLLBACK) throw error;
    });
    origin.settle(commits);
  }

  looks.count = 0;
  try {
    for (const [index, round] of plan.rounds.entries()) {
      await clock.advance(round.gap);
      const sharedArguments = new Map();
      const running = round.callers.map((caller, at) =>
        here.run(
          {
            path: `${index}.${at}`,
            tenant: plan.hasTenants ? caller.tenant : 'a',
            user: caller.user,
          },
          () => runCaller(caller, round, sharedArguments),
        ),
      );
      await finish(clock, Promise.all(running));
    }
    // Refreshes and checks in the background end too: a node that closes waits for them in real time.
    const isLoading = ({ cache }) => cache?.stats().loadsInFlight > 0;
    for (let turn = 0; turn === 0 || (turn < 100 && nodes.some(isLoading)); turn++)
      await clock.advance(300);
    await clock.advance(300);
    origin.looks = looks.count;
    origin.hits = nodes.reduce((sum, { cache }) => sum + (cache?.stats().hits ?? 0), 0);
  } finally {
    // A node that closes waits in real time for a call of the store too, such as one of its own housekeeping.
    isClosing = true;
    await clock.advance(20);
    await finish(clock, Promise.all(nodes.map((node) => node.close())));
  }
  return origin;
}
