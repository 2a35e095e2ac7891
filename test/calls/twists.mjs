// The rarer things that an app and its callers do. They are added to a finished plan, by a generator
// of their own, so that a new one leaves the basic plan of each seed as it is.
import { seededRandom } from '../simulation/workload.mjs';

export function addTwists(plan, seed) {
  const { chance, pick, between } = seededRandom(~seed);
  const named = (name) => plan.methods.find((method) => method.name === name);
  const isObservable = ({ place, returns }) => place === 'service' && returns === 'observable';

  for (const method of plan.methods) {
    const view = plan.views[method.view];
    const isReader = !method.writes && !method.counts;
    if (method.takes === 'instance' && chance(0.5)) method.takes = 'entity';
    if (method.returns === 'promise' && view.shape === 'null' && isReader)
      method.returnsNullAtOnce = chance(0.7);
    if (method.writes && isObservable(method) && chance(0.3)) method.answers = 'no values';
    if (method.heir === 'overrides' && chance(0.15)) {
      const limit = { is: 'limit', limit: between(2, 6), byRow: chance(0.5) };
      for (const stack of [method.stack, method.heirStack]) stack.push({ ...limit });
    }
    for (const spec of method.stack) {
      if (spec.is === 'lock' && spec.byRow && chance(0.2)) spec.hasEmptyBatch = true;
      if (spec.is === 'cached' && chance(0.1)) spec.hasEmptyTag = true;
    }
  }
  for (const step of plan.rounds.flatMap(({ callers }) => callers.flatMap(({ steps }) => steps))) {
    const method = named(step.method);
    if (method && isObservable(method) && !method.counts && chance(0.4))
      step.manner = pick(['as another user', 'called without cache', 'takes one']);
  }

  /** A service's method on a view of its own, or on that of another. */
  function add(stack, more, ofView) {
    const id = plan.views.length;
    const view = { id, key: `view${id}`, evictedBy: 'tags', shape: 'object', calls: [], ...ofView };
    if (more.view === undefined) plan.views.push(view);
    const usual = { place: 'service', takes: pick(['number', 'plain']), returns: 'observable' };
    const name = `m${plan.methods.length}`;
    const extra = chance(0.3) ? [pick([{ is: 'wrapper' }, { is: 'limit', limit: 1e6 }])] : [];
    const all = chance(0.5) ? [...extra, ...stack] : [...stack, ...extra];
    plan.methods.push({ name, view: id, ...usual, pause: 1, heir: 'none', stack: all, ...more });
    return named(name);
  }
  const call = ({ name }, ids, style, manner) => ({ method: name, ids, style, manner });
  const lock = (onBusy) => ({ is: 'lock', byRow: false, onBusy });
  const [evict, put] = [{ is: 'evict', of: 'other' }, { is: 'put' }];
  const cached = { is: 'cached', hasKey: true };
  const writers = () =>
    pick([[evict], [put], [lock('wait')], [evict, lock('wait')], [lock('wait'), put]]);

  /** What one caller does when all the others have ended. */
  const endings = [
    () => [call(add([lock(pick(['throw', 'skip']))], {}), [1, 2], 'in turn', 'takes one twice')],
    () => [call(add(writers(), { waitsFirst: true }), [1, 2, 3], 'fresh', 'leaves second')],
    () => [call(add(writers(), { returns: 'promised observable' }), [1], 'fresh')],
    () => {
      const method = add([cached], { failsLate: true }, { shape: 'error' });
      return [call(method, [3, 3], 'fresh', 'catches')];
    },
    () => {
      const reader = add([cached], { returns: 'async' });
      const writer = add([put], { view: reader.view, writes: true, answers: 'no values' });
      return [writer, reader].map((method) => call(method, [1], 'fresh'));
    },
    () => {
      const reader = add([cached], { returns: pick(['async', 'observable']) });
      const ofView = { view: reader.view, returns: 'async' };
      const bare = add([{ ...put, lacksTags: true }], ofView);
      const writer = add([{ is: 'evict', of: 'tags' }], { ...ofView, writes: true });
      return [reader, bare, writer, reader].map((method) => call(method, [1], 'fresh'));
    },
  ];
  const limit = (most) => ({ is: 'limit', limit: most });
  /** What one caller does after that. */
  const lastEndings = [
    () => {
      const stack = pick([[limit(9)], [put], [evict], [cached], [lock('wait')]]);
      return [call(add(stack, {}), [1], 'fresh', 'leaves at once')];
    },
    () => {
      const stack = pick([[limit(9)], [evict], [lock('wait')], [limit(9), evict]]);
      const method = add(stack, { takes: 'plain', readsAtSubscription: true });
      return [call(method, [1, 3], pick(['fresh', 'in turn']), 'changes before subscribing')];
    },
    () => {
      const heir = { heir: 'overrides', heirStack: [limit(2)], callsSuperTwice: true };
      return [call(add([limit(2)], { ...heir, returns: 'async' }), [1, 2], 'in turn')];
    },
  ];
  for (const choices of [endings, lastEndings]) {
    if (!chance(0.5)) continue;
    const caller = { node: between(0, 1), tenant: 'a', after: 0, steps: pick(choices)() };
    plan.rounds.push({ gap: 1200, callers: [caller] });
  }
  return plan;
}
