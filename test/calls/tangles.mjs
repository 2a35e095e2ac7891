// Groups of methods and callers that get in each other's way. A group has views of its own, and its
// rounds come after all others. It is drawn by a third generator, which leaves the rest of the plan as it is.
import { seededRandom } from '../simulation/workload.mjs';
import { CALLERS_EDITS, LATE_EDITS, METHODS_EDITS } from './arguments.mjs';

export function addTangles(plan, seed) {
  const { chance, pick, between } = seededRandom(seed ^ 0x5bd1e995);
  const some = (least, most, make) => Array.from({ length: between(least, most) }, make);
  const maybe = (share, ...items) => (chance(share) ? items : []);
  const shuffled = (list) =>
    list
      .map((item) => [between(0, 999), item])
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);

  function addView(evictedBy = 'tags') {
    const id = plan.views.length;
    plan.views.push({ id, key: `view${id}`, evictedBy, shape: 'object', calls: [] });
    return id;
  }
  /** A service's method. An `async` one may have the top of its stack on an override. */
  function add(stack, more) {
    const name = `m${plan.methods.length}`;
    const usual = { place: 'service', takes: 'number', returns: 'async', heir: 'none' };
    const view = more?.view ?? addView();
    const method = { name, view, ...usual, pause: pick([1, 10, 40]), stack, ...more };
    if (method.returns === 'async' && !method.edits && stack.length > 1 && chance(0.35)) {
      const cut = between(1, stack.length - 1);
      const parts = { heirStack: stack.slice(0, cut), stack: stack.slice(cut) };
      Object.assign(method, { heir: 'overrides', ...parts });
    }
    plan.methods.push(method);
    return method;
  }
  const step = ({ name }, ids, more) => ({ method: name, ids, style: 'fresh', ...more });
  const caller = (steps, more) => ({ node: between(0, 1), tenant: 'a', after: 0, steps, ...more });
  const soon = () => ({ after: pick([0, 0, 1, 5, 20]) });
  const round = (callers, gap = 0) => plan.rounds.push({ gap, callers });
  const row = () => between(1, 2);
  const wrapper = () => maybe(0.3, { is: 'wrapper' });
  const cached = (more) => ({ is: 'cached', hasKey: true, ...more });
  const lock = (more) => ({ is: 'lock', byRow: false, onBusy: 'wait', ...more });
  const evict = () => ({ is: 'evict', of: pick(['other', 'result']) });

  /** Users share an entry, and each has a limit or a lock of their own. */
  function refusals() {
    const guard = pick([
      { is: 'limit', limit: between(1, 2), byUser: true },
      lock({ byUser: true, onBusy: 'throw' }),
      lock({ byUser: true, wait: 5 }),
    ]);
    const entry = cached({ cachesErrors: chance(0.3) });
    const returns = pick(['async', 'async', 'observable']);
    let method = add([entry, ...wrapper(), guard], { returns });
    const outer = { view: method.view, delegate: { method: method.name } };
    if (chance(0.3)) method = add([cached({ hasKey: false })], outer);
    const users = (steps) =>
      some(2, 4, () => caller(steps(), { ...soon(), user: pick(['ann', 'ann', 'bob', 'cy']) }));
    round([caller([step(method, [3])], { user: 'ann' })], 1200);
    round(users(() => some(1, 2, () => step(method, some(1, 2, row)))));
  }

  /** Methods with one lock, whose bodies, overrides and wrappers call the earlier ones. */
  function sharedLock() {
    const shared = { shared: `m${plan.methods.length}`, byRow: chance(0.5), wait: 26_000 };
    const group = [];
    const visits = () => {
      const callees = () => maybe(0.6, { method: pick(group).name });
      return group.length > 0 ? { before: callees(), after: callees() } : undefined;
    };
    some(2, 3, () => {
      const above = pick([
        [evict()],
        [evict()],
        [{ is: 'put' }],
        [cached({ refreshes: pick([true, 'when stale']) })],
        [],
      ]);
      const stack = [...above, ...maybe(0.4, { is: 'wrapper', visits: visits() }), lock(shared)];
      const method = add(stack, { visits: chance(0.5) ? visits() : undefined });
      if (method.heir === 'overrides') method.heirVisits = visits();
      group.push(method);
    });
    const last = group.at(-1);
    if (shared.byRow && last.heir === 'overrides' && !last.visits && chance(0.1))
      Object.assign(last, { callsSuperTwice: true, crossesRows: true });
    const steps = () => some(1, 2, () => step(pick([last, pick(group)]), [row()]));
    for (const gap of [1200, 1200])
      round(
        some(1, 3, () => caller(steps(), soon())),
        gap,
      );
  }

  /** A write succeeds, and then a decorator below the one that evicts it fails. */
  function failedOptions() {
    const puts = chance(0.3);
    const reader = add([cached()], { view: addView(puts ? 'key' : pick(['key', 'tags'])) });
    const failing = pick([
      { is: 'evict', of: 'other', fails: 'keyFromResult' },
      { is: 'evict', of: 'other', fails: 'tagsFromResult' },
      { is: 'put', fails: 'tagsFromResult' },
      { is: 'put', fails: 'ttlFromResult' },
      { is: 'put', fails: 'rethrowSerialization' },
    ]);
    const top = puts ? { is: 'put' } : { is: 'evict', of: 'row' };
    const writer = add([top, ...shuffled([failing, ...wrapper(), ...maybe(0.3, lock())])], {
      view: reader.view,
      writes: true,
      returns: pick(['async', 'async', 'promise', 'observable']),
      answers: failing.fails === 'rethrowSerialization' ? 'unstorable' : 'view',
      evictsByResult: chance(0.3),
    });
    round([caller([reader, writer, reader].map((method) => step(method, [1])))], 1200);
  }

  /** Callers abort at any moment, or their wait for a load times out. */
  function aborts() {
    const entry = cached(chance(0.3) && { hardTimeout: pick([3, 20]) });
    const stack = [lock({ byRow: chance(0.3) }), ...wrapper(), entry];
    const method = add(chance(0.7) ? stack : shuffled([...stack, evict()]), { takes: 'signal' });
    const leaving = () => chance(0.7) && { abortsAfter: pick([0, 1, 3, 8, 15, 30, 60]) };
    const steps = () => some(1, 3, () => step(method, [between(1, 3)], leaving()));
    round(
      some(1, 3, () => caller(steps(), soon())),
      1200,
    );
  }

  /** A caller and the methods that it calls in one go both write to one argument. */
  function edits() {
    const among = (all, least) => [...new Set(some(least, 2, () => pick(Object.keys(all))))];
    const limit = { is: 'limit', limit: 1e6 };
    const late = pick([
      [limit],
      [lock()],
      [lock({ byRow: true })],
      [{ is: 'put' }],
      [limit, lock()],
    ]);
    const method = add(shuffled([...late, ...wrapper(), ...maybe(0.3, evict())]), {
      takes: 'job',
      returns: pick(['async', 'async', 'promise', 'observable']),
      edits: among(METHODS_EDITS, 0),
      lateEdits: among(LATE_EDITS, 0),
    });
    const ids = some(2, 3, () => between(1, 3));
    round(
      [caller([step(method, ids, { style: 'at once', edits: among(CALLERS_EDITS, 0) })])],
      1200,
    );
  }

  for (const group of [refusals, sharedLock, failedOptions, aborts, edits])
    if (chance(0.3)) group();
  return plan;
}
