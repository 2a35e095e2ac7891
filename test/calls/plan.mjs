// A plan is an app and its callers as plain data. All of it follows from the seed.
//
// A view is one way to answer for a row. Its methods give the same answer, so they may share a key.
// A method calls only methods before it, and so the undecorated app ends.
import { seededRandom } from '../simulation/workload.mjs';
import { BASIC_KINDS, WITH_TALLY } from './arguments.mjs';
import { addTangles } from './tangles.mjs';
import { addTimings } from './timings.mjs';
import { addTwists } from './twists.mjs';
import { addVariants } from './variants.mjs';

const IDS = [1, 2, 3];

export const twistedPlan = (seed) => addTwists(basicPlan(seed), seed);
export const generate = (seed) =>
  addVariants(addTimings(addTangles(twistedPlan(seed), seed), seed), seed);

/** Tests keep seeds of these plans, so anything new belongs in `variants.mjs`. */
export function basicPlan(seed) {
  const random = seededRandom(seed);
  const { chance, pick, between } = random;
  const some = (least, most, make) => Array.from({ length: between(least, most) }, make);
  const plan = {
    nodes: chance(0.75) ? 2 : 1,
    hasTenants: chance(0.4),
    verifies: chance(0.1),
    views: [],
    methods: [],
    rounds: [],
  };
  const places = ['service', ...pick([[], [], [], [], [], ['route'], ['route'], ['resolver']])];
  const pause = () => pick([0, 0, 1, 10, 40]);
  const ids = () => some(1, 3, () => pick(IDS));
  const style = () => pick(['fresh', 'at once', 'at once', 'in turn', 'cleared']);
  const shuffled = (list) =>
    list
      .map((item) => [between(0, 999), item])
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);
  const isCallable = ({ place, writes, counts, stack }) =>
    place === 'service' && !writes && !counts && !stack.some(({ onBusy }) => onBusy === 'skip');

  function addView() {
    const id = plan.views.length;
    const isShared = plan.hasTenants && chance(0.3);
    const callable = plan.methods.filter(
      (method) => isCallable(method) && plan.views[method.view].evictedBy !== 'key',
    );
    const callees = isShared || callable.length === 0 ? [] : some(0, 2, () => pick(callable));
    const isKeyed = callees.length === 0 && !isShared && chance(0.3);
    // A tenant's view may have the key of a shared one that it calls: the entries differ.
    const namesake = callees.map(({ view }) => plan.views[view]).find((view) => view.isShared);
    const isFree = namesake && plan.views.filter(({ key }) => key === namesake.key).length === 1;
    plan.views.push({
      id,
      key: isFree ? namesake.key : `view${id}`,
      isShared,
      evictedBy: isKeyed ? 'key' : chance(0.05) ? 'nothing' : 'tags',
      shape: pick(['object', 'object', 'object', 'marker', 'null', 'error']),
      isSequence: chance(0.2),
      calls: callees.map(({ name }) => ({ method: name, ids: ids(), style: style() })),
    });
    return plan.views[id];
  }

  /** The decorators that never change an answer, whatever they stand beside. */
  function extras({ place, returns }, share) {
    const limit = { is: 'limit', limit: chance(0.15) ? 2 : 1e6, byRow: chance(0.5) };
    const lock = { is: 'lock', byRow: chance(0.5), onBusy: chance(0.1) ? 'throw' : 'wait' };
    return [
      chance(share) && { ...limit, countsFailures: chance(0.2) },
      chance(share) && lock,
      chance(share / 2) && { is: 'evict', of: pick(['other', 'tags', 'result']) },
      chance(0.1) && !(place !== 'service' && returns === 'undeclared') && { is: 'wrapper' },
    ].filter(Boolean);
  }

  function readerStack(method, view) {
    const needsKey = view.evictedBy === 'key' || ['large', 'connection'].includes(method.takes);
    const cached = { is: 'cached', hasKey: needsKey || chance(0.6), refreshes: chance(0.15) };
    const caching = [chance(0.85) && cached, chance(0.12) && { is: 'put' }].filter(Boolean);
    return shuffled([...caching, ...extras(method, 0.3)]);
  }

  function addMethod(view, more = {}) {
    const place = more.counts ? 'service' : pick(places);
    const isService = place === 'service';
    const sequences = isService ? ['observable', 'generator'] : ['observable', 'undeclared'];
    const method = {
      name: `m${plan.methods.length}`,
      view: view.id,
      place,
      takes: isService ? pick(more.counts ? WITH_TALLY : BASIC_KINDS) : 'number',
      returns: pick(
        view.isSequence ? sequences : ['async', 'async', 'async', 'promise', 'observable'],
      ),
      pause: pause(),
      setsHeader: place === 'route' && chance(0.4),
      heir: pick(['none', 'none', 'none', 'none', 'inherits', 'overrides']),
      ...more,
    };
    plan.methods.push(method);
    return method;
  }

  function addReader(view) {
    const peers = plan.methods.filter((other) => other.view === view.id && isCallable(other));
    const method = addMethod(view);
    if (peers.length > 0 && chance(0.4))
      method.delegate = { method: pick(peers).name, withoutCache: chance(0.25) };
    method.stack = readerStack(method, view);
    if (method.heir === 'overrides') method.heirStack = readerStack(method, view);
  }

  function addWriter() {
    const view = pick(plan.views);
    const canPut = !view.isShared && view.shape !== 'error';
    const method = addMethod({ ...view, isSequence: view.isSequence && canPut }, { writes: true });
    const puts = canPut && chance(0.5);
    method.answers = canPut ? (puts && chance(0.2) ? 'unstorable' : 'view') : 'nothing';
    method.stack = shuffled([
      { is: 'evict', of: 'row', leavesKeyToPut: puts },
      ...(puts ? [{ is: 'put' }] : []),
      ...extras(method, 0.3),
    ]);
    if (method.heir === 'overrides') method.heirStack = extras(method, 0.4);
  }

  function addCounter() {
    const view = pick(plan.views);
    const method = addMethod(view, { counts: true, heir: 'none' });
    const onBusy = method.returns === 'async' && chance(0.15) ? 'skip' : 'wait';
    const others = extras(method, 0.6).filter(({ is }) => is !== 'lock');
    // One that adds in one step needs no lock.
    method.isAtomic = chance(0.4);
    const lock = method.isAtomic ? [] : [{ is: 'lock', byRow: false, onBusy }];
    const wrapper = chance(0.3) ? [{ is: 'wrapper' }] : [];
    method.stack = shuffled([...lock, ...wrapper, ...others]);
  }

  some(1, 3, () => {
    const view = addView();
    some(1, 2, () => addReader(view));
  });
  some(0, 2, addWriter);
  if (chance(0.3)) addCounter();

  function step(within) {
    const methods = plan.methods.filter(({ place }) => !within || place === 'service');
    const view = pick(plan.views);
    if (methods.length === 0 || (!view.isSequence && chance(0.12)))
      return { view: view.id, ids: ids(), style: pick(['fresh', 'batch']) };
    const { name, counts } = pick(methods);
    return { method: name, ids: ids(), style: counts && chance(0.4) ? 'shared' : style() };
  }

  plan.rounds = some(2, 4, () => ({
    gap: pick([0, 0, 0, 50, 1200]),
    callers: some(1, 4, () => {
      const within = pick([...Array(7).fill(undefined), 'commit', 'rollback', 'withoutCache']);
      return {
        node: between(0, 1),
        tenant: pick(['a', 'a', 'b']),
        after: pause(),
        within,
        steps: some(1, 3, () => step(within)),
      };
    }),
  }));

  for (const method of plan.methods) {
    // It adds before its first `await`, or its eviction reads the argument after its last.
    if (method.isAtomic && chance(0.5)) method.countsAtOnce = true;
    const isPlain = method.returns === 'async' && plan.views[method.view].calls.length === 0;
    if (method.writes && isPlain && chance(0.3)) method.evictsByResult = true;
  }
  for (const step of plan.rounds.flatMap(({ callers }) => callers.flatMap(({ steps }) => steps)))
    if (step.style === 'cleared' && chance(0.3)) step.style = 'cleared, with pauses';
  return plan;
}

/** Plans that lack one thing of this one's, for finding a small case. */
export function* simpler(plan) {
  const without = (change) => {
    const copy = structuredClone(plan);
    change(copy);
    return copy;
  };
  /** Each list, and how many items it must keep. */
  const listsOf = ({ rounds, methods, views }) => {
    const callers = rounds.flatMap((round) => round.callers);
    const steps = callers.flatMap((caller) => caller.steps);
    return [
      rounds,
      ...rounds.map((round) => round.callers),
      ...callers.map((caller) => caller.steps),
      ...views.map((view) => view.calls),
      ...[...steps, ...views.flatMap((view) => view.calls)].map((call) => call.ids),
      ...methods.flatMap(({ stack, heirStack = [] }) => [stack, heirStack]),
      methods,
    ];
  };
  // The app must stay a correct one: a writer keeps its evictions, and a counter its lock.
  // A method with no decorator could not be warned of.
  const isNeeded = (item, list) => {
    const owner = plan.methods.find(({ stack }) => stack === list);
    const heir = plan.methods.find(({ heirStack }) => heirStack === list);
    if (heir?.writes) return item.of === 'row' || item.is === 'put';
    if (owner?.writes) return item.of === 'row' || item.is === 'put' || list.length === 1;
    if (owner?.counts) return item.is === 'lock';
    if (owner?.edits) return list.length === 1;
    return list === plan.methods && JSON.stringify(plan).includes(`"method":"${item.name}"`);
  };
  for (const [at, list] of listsOf(plan).entries())
    for (const [index, item] of list.entries())
      if (!isNeeded(item, list)) yield without((copy) => listsOf(copy)[at].splice(index, 1));

  const plainest = { verifies: false, nodes: 1, gap: 0, after: 0, pause: 0, heir: 'none' };
  const absent = { within: undefined, delegate: undefined, setsHeader: false };
  const partsOf = (of) => [of, ...of.methods, ...of.rounds.flatMap((one) => [one, ...one.callers])];
  for (const [at, part] of partsOf(plan).entries())
    for (const [name, value] of Object.entries({ ...plainest, ...absent }))
      if (name in part && part[name] !== value)
        yield without((copy) => (partsOf(copy)[at][name] = value));
}
