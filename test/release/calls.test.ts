// The generated test of calls must find the faults that release 0.3 is known to have.
import { expect, it } from 'vitest';
import { check, shrink } from '../calls/check.mjs';
import { basicPlan } from '../calls/plan.mjs';
import { load } from './nodes.js';

const has = (stack, kind) => stack.some(({ is }) => is === kind);
const some = (test) => (plan) => plan.methods.some(test);
const alone = (kind, argument) =>
  some(
    ({ stack, takes, returns }) =>
      stack.length === 1 && has(stack, kind) && takes === argument && returns === 'async',
  );
const nestedDate = ({ views, methods }) =>
  views
    .flatMap(({ calls }) => calls)
    .some((call) =>
      alone('cached', 'date')({ methods: methods.filter(({ name }) => name === call.method) }),
    );
const echoes = (plan) =>
  plan.methods.some(
    ({ stack, view }) => has(stack, 'evict') && plan.views[view].shape === 'marker',
  );
const namesakes = ({ views, methods }) =>
  methods.some(
    ({ place, stack, view }) =>
      place === 'route' &&
      has(stack, 'cached') &&
      stack.length === 1 &&
      views.some((one) => one.isShared && one.id !== view && one.key === views[view].key) &&
      views[view].calls.length > 0 &&
      views[view].shape === 'object',
  );

/** Each fault: a seed, the kind and the text of what it reports, and what its small case still has. */
const FAULTS = {
  'a lock pays the last amount': [178, 'arguments', /./, alone('lock', 'plain')],
  'a limit does too': [808, 'arguments', /./, alone('limit', 'plain')],
  'so does a cached method with an instance': [241, 'arguments', /./, alone('cached', 'instance')],
  'a cached method is given the last day': [
    874,
    'arguments',
    /for [\d./]+\/\d\.\d, and/,
    nestedDate,
  ],
  'a miss reads 50,000 rows': [4, 'work', /./, some(({ stack }) => has(stack, 'cached'))],
  "a route's marker reaches a service": [116, 'answer', /"private \w+"/, some((m) => m.setsHeader)],
  'data is taken for emissions': [17, 'answer', /^(?!.*emissions.*and undec).*emissions/, echoes],
  'an override waits for `super`': [
    19,
    'wait',
    /./,
    some(({ heirStack = [], heir }) => heir === 'overrides' && has(heirStack, 'cached')),
  ],
  'a shared entry of the same key is refused': [8077, 'answer', /"refusal":500/, namesakes],
  'so is a call in `withoutCache`': [
    531,
    'answer',
    /"refusal":500/,
    some(({ delegate }) => delegate?.withoutCache),
  ],
};

it.each(Object.entries<any>(FAULTS))(
  'finds that %s',
  async (_name, [seed, kind, text, shows]) => {
    const lib = await load('0.3.0', ['', '/testing']);
    const isIt = ([found, message]) => found === kind && text.test(message);
    const small = await shrink(lib, seed, await check(lib, seed, basicPlan(seed)), isIt);
    expect(small.faults.some(isIt)).toBe(true);
    expect(shows(small.plan)).toBe(true);
  },
  180_000,
);
