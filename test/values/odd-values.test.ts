import { inspect, isDeepStrictEqual } from 'node:util';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Controller, Get } from '@nestjs/common';
import { Cached, jsonSerializer } from 'nestjs-hybrid-cache';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startApp } from '../support/apps.js';
import { onTopologies, World } from '../support/world.js';

const define = (object, name, descriptor) => Object.defineProperty(object, name, descriptor);
const hidden = (object, name, value) => define(object, name, { value });

class Guarded {
  set total(_value) {
    throw new Error('the setter ran');
  }
}

function cyclic(container, add) {
  add(container);
  return container;
}

function withoutStack(error) {
  delete error.stack;
  return error;
}

const KEPT = {
  'numbers at the edges': () => [2 ** 31, -(2 ** 31), 2 ** 32, 5e-324, 1.7e308, -0, NaN, 63, 64],
  'a bare huge number': () => 1.7976931348623157e308,
  'a bare tiny number': () => 5e-324,
  'a bare fraction': () => 0.1 + 0.2,
  'strings at the edges': () => ['ÿ'.repeat(127), 'ÿ'.repeat(128), '\0', 'Ā', '\udc00'.repeat(20)],
  'odd names': () => ({ '': 1, '\ud800': 2, '\u2028': 3, length: 4, name: 5, valueOf: 6 }),
  'integer-like names': () => ({ b: 1, 2: [], 1: {}, '-1': 3, 4294967295: 4, '01': 5 }),
  'invalid and extreme dates': () => [new Date(8.64e15), new Date(-1), { at: new Date(NaN) }],
  'a sparse array with a late item': () => Object.assign([], { 30_000_000: { a: 1 } }),
  'a map that is its own key': () => cyclic(new Map(), (map) => map.set(map, [map])),
  'a set that holds itself': () => cyclic(new Set(), (set) => set.add(set)),
  'a sparse array that holds itself': () => cyclic([], (list) => (list[3] = list)),
  'an error that is its own cause': () => cyclic(new Error('x'), (error) => (error.cause = error)),
  'shared leaves': () => [new Date(1), Buffer.from('a'), [1]].flatMap((leaf) => [leaf, leaf]),
  'a frozen instance': () => Object.freeze(hidden(new Guarded(), 'total', 1)),
  'a dictionary': () => Object.fromEntries(Array.from({ length: 2000 }, (_, i) => [`u${i}`, i])),
  'many shapes': () => Array.from({ length: 1500 }, (_, i) => ({ [`u${i}`]: { i } })),
  'an error with no stack': () => withoutStack(new Error('x')),
  'an error that shows its stack': () =>
    Object.assign(withoutStack(new Error('x')), { code: 1, stack: 'shown' }),
};

const flagged = new WeakSet();
const masks = new WeakMap();
class Flagged {
  email = 'ann@shop.test';
  toJSON() {
    return flagged.has(this) ? {} : { email: this.email };
  }
}
class Masked {
  email = 'ann@shop.test';
  toJSON() {
    return { email: masks.get(this) ?? this.email };
  }
}

const namesake = (Base) =>
  define(
    class extends Base {
      toJSON() {
        return 'masked';
      }
    },
    'name',
    { value: Base.name },
  );

const REFUSED = {
  'a URL with a toJSON': () => hidden(new URL('http://ann:secret@shop.test'), 'toJSON', () => ''),
  'a Buffer with a toJSON': () => hidden(Buffer.from('secret'), 'toJSON', () => ''),
  'a typed array with a property': () => Object.assign(new Float32Array(2), { shape: [1, 2] }),
  'a long Buffer with a property': () => Object.assign(Buffer.alloc(100), { type: 'png' }),
  'a query with a property': () => Object.assign(new URLSearchParams(), { page: 1 }),
  'a subclass that is named Map': () => new (namesake(Map))(),
  'a subclass that is named Date': () => new (namesake(Date))(),
  'a subclass that is named Array': () => new (namesake(Array))(),
  'a subclass that is named Uint8Array': () => new (namesake(Uint8Array))(),
  'an instance whose proxy gives it a toJSON': () =>
    new Proxy(new Guarded(), { get: (row, name) => (name === 'toJSON' ? () => '' : row[name]) }),
  'state in a WeakSet': () => cyclic(new Flagged(), (user) => flagged.add(user)),
  'state in a WeakMap that the first instance lacks': () => [
    new Masked(),
    cyclic(new Masked(), (user) => masks.set(user, '***')),
  ],
};

onTopologies(['L1, L2 and backplane'], (t) => {
  describe.each([
    ['slots', undefined],
    ['JSON', jsonSerializer()],
  ])('as %s', (_name, serializer) => {
    it('odd values are equal on a miss, in L1 and on another node', async () => {
      const options = { serializer, classes: [Guarded] };
      const [a, b] = [await t.world.cache(options), await t.world.cache(options)];
      // Hidden properties are kept, but not their place among the others.
      const textOf = (value) => {
        // From Node 22 on, a new error's stack is an accessor, which would be shown without its text.
        for (
          let error = value, left = 5;
          error instanceof Error && left > 0;
          error = error.cause, left--
        )
          if (Object.hasOwn(error, 'stack'))
            Object.defineProperty(error, 'stack', { value: error.stack });
        return (
          inspect(value, { depth: null }) +
          inspect(value, { depth: null, showHidden: true, sorted: true })
        );
      };
      for (const [name, make] of Object.entries<() => any>(KEPT)) {
        const value = make();
        for (const copy of [
          await a.getOrSet(name, () => value),
          await a.get(name),
          await b.get(name),
        ])
          expect.soft(textOf(copy), name).toBe(textOf(value));
      }
    });
  });
});

it.each(Object.entries<() => unknown>(REFUSED))('refuses %s', async (_name, make) => {
  const cache = await new World().cache();
  await expect(cache.set('k', { field: make() })).rejects.toThrow('Cannot cache value.field');
});

it('keeps the built-ins of another realm', async () => {
  const cache = await new World().cache();
  const source = '[new Date(1), new Map([[1, 2]]), new Set([1]), /a/, new Uint8Array(1), {}]';
  await cache.set('k', runInNewContext(source));
  const expected = [new Date(1), new Map([[1, 2]]), new Set([1]), /a/, new Uint8Array(1), {}];
  expect(isDeepStrictEqual(await cache.get('k'), expected)).toBe(true);
});

it('sends raw JSON as it is, from a cached route', async () => {
  // Node 20 has it behind a flag, and only in a new realm.
  if (!('rawJSON' in JSON)) {
    setFlagsFromString('--harmony-json-parse-with-source');
    const { rawJSON, isRawJSON } = runInNewContext('JSON');
    Object.assign(JSON, { rawJSON, isRawJSON });
    onTestFinished(() => ['rawJSON', 'isRawJSON'].forEach((name) => delete JSON[name]));
  }
  @Controller()
  class Orders {
    @Get()
    @Cached('1m')
    async find() {
      return { id: (JSON as any).rawJSON('12345678901234567891') };
    }
  }
  const { call } = await startApp('Express', { controllers: [Orders] });
  const bodies = [(await call('/')).text, (await call('/')).text];
  expect(bodies).toEqual(Array(2).fill('{"id":12345678901234567891}'));
});
