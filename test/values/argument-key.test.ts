import { IncomingMessage } from 'node:http';
import { Socket } from 'node:net';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Log } from '../../lib/support/log.js';
import { encodeArguments } from '../../lib/values/argument-key.js';
import { TypeRegistry } from '../../lib/values/type-registry.js';

const registry = new TypeRegistry([], [], new Log(undefined, 'test'));
const keyOf = (...args) => encodeArguments(args, registry);

it('tells the same properties in another order apart, unless it is told to sort them', () => {
  const [first, second] = [
    { a: 1, b: { c: 2, d: 3 } },
    { b: { d: 3, c: 2 }, a: 1 },
  ];
  expect(keyOf(first)).not.toBe(keyOf(second));
  expect(encodeArguments([second], registry, () => 'sorted')).toBe(keyOf(first));
});

it('gives different keys for arguments that only look alike', () => {
  class Filter {
    a = 1;
  }
  const lists = [
    [1],
    ['1'],
    [1n],
    [[1]],
    [new Set([1])],
    [new Date(1)],
    [1, 2],
    ['1,2'],
    ['a","b'],
    ['a', 'b'],
    [null],
    ['null'],
    [],
    [undefined, 1],
    [0],
    [-0],
    [{ a: 1 }],
    [new Filter()],
    [new Map([['a', 1]])],
    [Buffer.from([1])],
    [new Uint8Array([1])],
    ['\ud800'],
    ['\ud801'],
  ];
  expect(new Set(lists.map((args) => keyOf(...args))).size).toBe(lists.length);
});

it('never gives different arguments one key', () => {
  // A small alphabet of the encoding's own punctuation makes near misses common.
  const text = fc.string({
    unit: fc.constantFrom('"', ',', ':', '[', ']', '{', '\\', '1', 'n'),
    maxLength: 3,
  });
  const value = fc.anything({
    key: text,
    values: [text, fc.constantFrom(1, 1n, null, true)],
    maxDepth: 2,
    maxKeys: 2,
    withMap: true,
    withSet: true,
  });
  const seen = new Map();
  for (const args of fc.sample(fc.array(value, { maxLength: 2 }), { seed: 4, numRuns: 20_000 })) {
    const key = keyOf(...args);
    if (seen.has(key)) expect(args).toEqual(seen.get(key));
    seen.set(key, args);
  }
  expect(seen.size).toBeGreaterThan(5000);
});

it('makes a valid key of any text', () => {
  expect(keyOf('[object Object]', '\udc00')).toSatisfy(
    (key) => key.isWellFormed() && !key.includes('[object Object]'),
  );
});

it('refuses what has no faithful text', () => {
  expect(() => keyOf(1, new IncomingMessage(new Socket()))).toThrow('argument 1 (IncomingMessage)');
  expect(() => keyOf({ sort() {} })).toThrow('argument 0 (an object that holds a function)');
  expect(() => keyOf({ [Symbol('or')]: [] })).toThrow('symbol properties');
});
