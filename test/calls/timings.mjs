// Groups in which the moment of a call matters, and the options that must change no answer.
// A fourth generator draws them, which leaves the rest of the plan as it is.
import { seededRandom } from '../simulation/workload.mjs';

/** Options that must change no answer, by decorator. `methods.mjs` has their values. */
const NEUTRAL = {
  cached: [
    'unless',
    'tagsFromResult',
    'ttlFromResult',
    'jitter',
    'negativeTtl',
    'failSafe',
    'singleFlight',
    'l1',
  ],
  put: ['tagsFromResult', 'ttlFromResult'],
  evict: ['when'],
  lock: ['ttl', 'signal'],
  limit: ['cost', 'algorithm', 'countRefused'],
};

export function addTimings(plan, seed) {
  const { chance, pick, between } = seededRandom(seed ^ 0x27d4eb2f);
  const some = (least, most, make) => Array.from({ length: between(least, most) }, make);
  const maybe = (share, ...items) => (chance(share) ? items : []);

  function add(stack, more) {
    const view = more?.view ?? plan.views.length;
    plan.views[view] ??= {
      id: view,
      key: `view${view}`,
      evictedBy: 'tags',
      shape: 'object',
      calls: [],
    };
    const usual = { place: 'service', takes: 'number', returns: 'async', heir: 'none' };
    const name = `m${plan.methods.length}`;
    plan.methods.push({ name, view, ...usual, pause: pick([1, 10, 40]), stack, ...more });
    return plan.methods.at(-1);
  }
  const step = ({ name }, ids, more) => ({ method: name, ids, style: 'fresh', ...more });
  const caller = (steps, more) => ({ node: between(0, 1), tenant: 'a', after: 0, steps, ...more });
  const round = (...callers) => plan.rounds.push({ gap: 1200, callers });
  const lock = (more) => ({ is: 'lock', byRow: false, onBusy: 'wait', ...more });
  const nextLock = () => `m${plan.methods.length}`;
  const limit = () => ({ is: 'limit', limit: 1e6 });
  const evict = () => ({ is: 'evict', of: pick(['other', 'other', 'result', 'all']) });
  const put = () => ({ is: 'put' });
  const cached = () => ({ is: 'cached', hasKey: true });
  const returns = () => pick(['async', 'async', 'promise', 'observable']);

  /** One caller starts several methods with one lock, and awaits none before the next. */
  function order() {
    const shared = { shared: nextLock(), byRow: chance(0.5) };
    const group = some(2, 3, () => {
      const others = [limit, evict, pick([put, put, cached])].flatMap((one) => maybe(0.5, one()));
      const stack = others.toSpliced(
        between(0, others.length + 1),
        0,
        lock({ ...shared, ...(chance(0.2) && { neutral: 'reentrant' }) }),
      );
      return add(stack, { keepsOrder: true, returns: returns() });
    });
    const steps = () => some(2, 4, () => step(pick(group), [1], { isNotAwaited: true }));
    round(...some(1, 2, () => caller(steps(), { within: pick([undefined, undefined, 'commit']) })));
  }

  /** A caller reuses an argument after an `await` of its own, while earlier calls still wait. */
  function pacedReuse() {
    const late = pick([[limit()], [lock()], [put()], [limit(), lock()], [lock({ byRow: true })]]);
    const stack = [...maybe(0.3, evict()), ...maybe(0.2, { is: 'wrapper' }), ...late];
    const takes = pick(['plain', 'instance', 'entity', 'nested', 'list', 'map', 'date']);
    const method = add(stack, { takes, returns: returns(), isPaced: true });
    const ids = chance(0.3) ? [1] : [1, 2, 3].slice(0, between(2, 3));
    const pace = { style: 'paced', pace: pick([0, 0, 1, 2, 15]), clearsLast: chance(0.5) };
    round(caller([step(method, ids, pace)]));
  }

  /** A result is, holds or copies an argument, which its caller changes while the method runs. */
  function echoes() {
    const echo = { takes: 'plain', echoes: pick(['itself', 'inside', 'copy']), pause: 40 };
    // A change after the caller's own `await` cannot be told from the method's, and is taken for that.
    const change = { marksAtOnce: true };
    const reader = add([cached()], echo);
    const stack = [...maybe(0.3, pick([limit, lock, evict])()), put()];
    const first = chance(0.5) ? reader : add(stack, { ...echo, view: reader.view });
    // Nothing shows that a cached method has copied from an argument after its first `await`.
    if (first === reader && echo.echoes === 'copy') reader.echoes = 'inside';
    round(caller([step(first, [1], change), step(reader, [1])]));
  }

  /** A method beneath a cached one is skipped, or is refused and its caller goes on without it. */
  function leftOut() {
    const guard = pick([
      lock({ onBusy: 'skip' }),
      lock({ onBusy: 'throw' }),
      { is: 'limit', limit: 1, byUser: true },
    ]);
    const inner = add([...maybe(0.3, evict()), guard], { pause: 40 });
    let outer = inner;
    if (guard.onBusy === 'skip' && chance(0.4))
      Object.assign(inner, { heir: 'overrides', heirStack: [cached()] });
    else
      for (const hasKey of [false, ...maybe(0.3, true)]) {
        const delegate = { method: outer.name, catches: true };
        outer = add([{ ...cached(), hasKey }], { view: inner.view, delegate });
      }
    round(caller([step(outer, [1, 2])], { user: 'ann' }));
    round(caller([step(outer, [2])], { user: 'bob' }));
    round(caller([step(outer, [1])], { user: 'cy' }));
  }

  /** A job with `minHold` finds one of its keys busy, and is called again when that is free. */
  function unusedHold() {
    const shared = nextLock();
    const holder = add([lock({ shared, byRow: true })], { pause: 400 });
    const list = lock({ shared, rows: [1, 2], minHold: '1m', onBusy: pick(['skip', 'throw']) });
    const job = add([...maybe(0.6, evict()), ...maybe(0.3, limit()), list]);
    const within = pick([undefined, undefined, 'commit']);
    round(
      caller([step(holder, [between(1, 2)])]),
      caller([step(job, [1])], { after: 200, within }),
    );
    round(caller([step(job, [1])]));
  }

  for (const group of [order, pacedReuse, echoes, leftOut, unusedHold]) if (chance(0.25)) group();
  for (const { stack, heir } of plan.methods) {
    // `count: 'failures'` excludes `countRefused`, and an override shares only a rule that equals its own.
    const isFixed = ({ is, countsFailures }) =>
      is === 'limit' && (countsFailures || heir === 'overrides');
    for (const spec of stack)
      if (NEUTRAL[spec.is] && !isFixed(spec) && chance(0.15)) spec.neutral = pick(NEUTRAL[spec.is]);
  }
  // A caller may do as it likes with a result that it has been given.
  for (const one of plan.rounds.flatMap(({ callers }) => callers.flatMap(({ steps }) => steps)))
    if (chance(0.2)) one.spoilsResult = true;
  return plan;
}
