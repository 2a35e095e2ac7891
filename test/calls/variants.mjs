// Options that change who may run, who is counted and who shares an entry, and writes to an argument
// that a cached method gets as a copy. A fifth generator draws them, which leaves the rest of the plan as it is.
import { seededRandom } from '../simulation/workload.mjs';

export function addVariants(plan, seed) {
  const { chance, pick, between } = seededRandom(seed ^ 0x165667b1);
  const some = (least, most, make) => Array.from({ length: between(least, most) }, make);
  const maybe = (share, ...items) => (chance(share) ? items : []);
  const eitherWay = (...stack) => (chance(0.5) ? stack : stack.toReversed());

  function add(stack, more, ofView) {
    const id = plan.views.length;
    plan.views.push({
      id,
      key: `view${id}`,
      evictedBy: 'tags',
      shape: 'object',
      calls: [],
      ...ofView,
    });
    const usual = { place: 'service', takes: 'number', returns: 'async', heir: 'none' };
    const name = `m${plan.methods.length}`;
    plan.methods.push({ name, view: id, ...usual, pause: pick([1, 10, 40]), stack, ...more });
    return plan.methods.at(-1);
  }
  const step = ({ name }, ids, more) => ({ method: name, ids, style: 'fresh', ...more });
  const caller = (steps, more) => ({ node: between(0, 1), tenant: 'a', after: 0, steps, ...more });
  const round = (...callers) => plan.rounds.push({ gap: 1200, callers });
  const soon = () => pick([0, 0, 1, 5, 20]);
  const rows = () => some(1, 2, () => between(1, 2));
  const cached = (more) => ({ is: 'cached', hasKey: true, ...more });
  const lock = (more) => ({ is: 'lock', byRow: false, onBusy: 'wait', ...more });

  for (const method of plan.methods) {
    const specs = [...method.stack, ...(method.heirStack ?? [])];
    const all = (kind) => specs.filter(({ is }) => is === kind);
    // A counter needs its lock to itself, and all uses of one lock must agree.
    const mayShare = !method.counts && !method.edits && !specs.some(({ shared }) => shared);
    if (mayShare && chance(0.15)) for (const spec of all('lock')) spec.permits = 2;
    if (chance(0.2) && !all('limit').some(({ neutral }) => neutral)) {
      const bucket = pick(['limit', 'burst']);
      for (const spec of all('limit')) spec.bucket = bucket;
    }
    for (const spec of all('cached')) if (chance(0.15)) spec.softTimeout = pick([0, 3, 20]);
  }

  /** More calls than a lock has permits, or just as many. */
  function permits() {
    const guard = lock({ permits: between(2, 3), onBusy: pick(['wait', 'throw', 'skip']) });
    const other = maybe(
      0.5,
      pick([{ is: 'evict', of: 'other' }, { is: 'put' }, { is: 'wrapper' }]),
    );
    const method = add(eitherWay(guard, ...other), { pause: 40 });
    round(...some(2, 4, () => caller([step(method, rows())], { after: soon() })));
  }

  /** Callers are answered with an expired entry, and go on while its load runs and a write comes. */
  function softTimeouts() {
    const entry = cached({ hasKey: chance(0.5), softTimeout: pick([0, 3, 20]) });
    const place = pick(['service', 'service', 'route']);
    const takes = place === 'service' ? pick(['number', 'plain', 'signal']) : 'number';
    const stack = eitherWay(entry, ...maybe(0.5, lock({ byRow: chance(0.5) })));
    const reader = add(stack, { place, takes, pause: 40 });
    const writer = add([{ is: 'evict', of: 'tags' }], { view: reader.view, writes: true });
    const read = () => step(reader, rows(), { style: pick(['fresh', 'at once', 'in turn']) });
    const steps = () => some(1, 3, () => (chance(0.25) ? step(writer, [1]) : read()));
    round(caller([step(reader, [1, 2])]));
    some(1, 2, () => round(...some(1, 3, () => caller(steps(), { after: soon() }))));
  }

  /** Users call a handler whose answer may be their own. Its options tell them apart, or leave one out. */
  function visitors() {
    const tells = pick(['credentials', 'scope', 'vary', 'nobody']);
    const skips = () => chance(0.4) && { skips: 'bob' };
    const entry = cached({ hasKey: false, tells, ...skips() });
    const counting = { by: chance(0.6), bucket: pick([undefined, 'limit', 'burst']), ...skips() };
    const limit = { is: 'limit', limit: between(1, 4), isPerClient: true, ...counting };
    const stack = pick([[entry], [limit], eitherWay(entry, limit)]);
    const method = add(
      stack.toSpliced(between(0, stack.length), 0, ...maybe(0.2, { is: 'wrapper' })),
      { place: pick(['route', 'resolver']), heir: pick(['none', 'none', 'inherits']) },
      { isPersonal: tells !== 'nobody' },
    );
    const visitor = () =>
      caller([step(method, rows())], { after: soon(), user: pick(['ann', 'bob', 'cy']) });
    some(1, 2, () => round(...some(2, 4, visitor)));
  }

  /** A cached method writes to options that hold a signal. */
  function signalledEdits() {
    const edits = { edits: maybe(0.5, 'adds a fee'), lateEdits: ['sets a field'] };
    const stack = eitherWay(cached(), ...maybe(0.3, lock()));
    const method = add(stack, { takes: 'job with a signal', ...edits });
    round(caller([step(method, [1], { edits: [] })]));
  }

  /** Two cached methods get one argument in one go, and the first adds to it, which changes the second's key. */
  function earlierEdits() {
    const steps = ['sets a field', 'reads a field'].map((edit) => {
      const method = add([cached({ hasKey: false })], {
        takes: 'job',
        edits: [edit],
        lateEdits: [],
      });
      return step(method, [1], { style: 'shared', sharedAs: 'job', isNotAwaited: true });
    });
    round(caller(steps));
  }

  for (const group of [permits, softTimeouts, visitors, signalledEdits, earlierEdits])
    if (chance(0.2)) group();
  return plan;
}
