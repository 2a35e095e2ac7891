// A value of each kind in docs/values.md and docs/stored-format.md.
import { inspect, isDeepStrictEqual } from 'node:util';
import { NotFoundException } from '@nestjs/common';
import { ObjectId } from 'bson';
import dayjs from 'dayjs';
import { Decimal } from 'decimal.js';
import { DateTime } from 'luxon';
import { expect } from 'vitest';

class Shelf {
  books = [];
}

class Book {
  printed = new Date(5);
  constructor(readonly shelf?) {}
}

class Money {
  readonly #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
  [inspect.custom]() {
    return `Money(${this.#cents})`;
  }
}

class OutOfStock extends Error {
  sku = 7;
}

const shelf = new Shelf();
shelf.books.push(new Book(shelf), new Book(shelf));
const cycle: any = { list: [], map: new Map() };
cycle.list.push(cycle);
cycle.map.set(cycle, cycle.list);
const twice = { id: 1 };

const TYPED_ARRAYS = [
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
];

const VALUES = {
  number: 42.5,
  numbers: [0, -1, 255, 2 ** 31, -(2 ** 40), 2 ** 53, 0.1, NaN, Infinity, -Infinity, -0],
  'NaN alone': NaN,
  '-0 alone': -0,
  undefined: undefined,
  null: null,
  boolean: false,
  BigInt: [-5n, 10n ** 30n],
  string: 'tea',
  strings: ['', 'thé \u{1f375}', '\ufeffx', '\0', '\ud800', 'x'.repeat(70_000)],
  'a key with {braces}, * and é': true,
  plain: { name: 'tea', id: 7, list: [true, null], nested: { empty: {} } },
  rows: Array.from({ length: 40 }, (_, id) => ({ id, name: `row ${id}`, at: new Date(id) })),
  'undefined inside': { field: undefined, list: [undefined] },
  'reserved names': [{ $: 'Date', v: 1 }, JSON.parse('{"__proto__":1}'), { toJSON: 1 }],
  bare: Object.assign(Object.create(null), { a: 1 }),
  sparse: Object.assign([], { 3: 'x', extra: true }),
  Date: new Date(1_700_000_000_000),
  'invalid Date': new Date(NaN),
  RegExp: /a\/b/giu,
  URL: new URL('https://shop.test/a?b=1#c'),
  URLSearchParams: new URLSearchParams('a=1&a=2'),
  Map: new Map<unknown, unknown>([[{ a: 1 }, new Set([1, '1'])]]).set('b', 2n),
  Set: new Set([2, 1, new Date(1)]),
  Buffer: Buffer.from([0, 0xc1, 255]),
  ArrayBuffer: Uint8Array.of(1, 2).buffer,
  DataView: new DataView(Uint8Array.of(3, 4).buffer),
  'typed arrays': TYPED_ARRAYS.map((type) => type.of(1, 100)),
  'BigInt arrays': [BigInt64Array.of(-1n), BigUint64Array.of(1n)],
  cycle,
  shared: [new Date(1), twice, twice],
  instances: shelf,
  'hidden field': Object.defineProperty(new Book(), 'secret', { value: 1, writable: true }),
  codec: { total: new Money(250n) },
  errors: [new RangeError('x', { cause: new Error('y') }), new TypeError('z')],
  'own error': new OutOfStock('none left'),
  Decimal: new Decimal('1.10'),
  ObjectId: new ObjectId('0123456789abcdef01234567'),
  dayjs: dayjs(5),
  luxon: DateTime.fromMillis(5, { zone: 'utc' }),
};

export const NAMES = Object.keys(VALUES);
export const ENTRIES = Object.entries(VALUES);
export const NOT_FOUND = new NotFoundException('No such product');

const { zone, loc } = VALUES.luxon as any;

/** Module options with which a node can read every value. */
export const TYPES = {
  classes: {
    Shelf,
    Volume: Book,
    OutOfStock,
    NotFoundException,
    Decimal,
    ObjectId,
    Dayjs: VALUES.dayjs.constructor,
    DateTime,
    Zone: zone.constructor,
    Locale: loc.constructor,
  },
  codecs: [
    {
      name: 'Money',
      type: Money,
      encode: ({ cents }) => cents,
      decode: (cents) => new Money(cents),
    },
  ],
};

const textOf = (value) => inspect(value, { depth: null, maxStringLength: null });

/** The text has what deep equality leaves out: stacks, private state and the order of properties. */
export function expectWhole(name, value) {
  expect(textOf(value), name).toBe(textOf(VALUES[name]));
  // No invalid date is equal to another.
  if (name !== 'invalid Date') expect(isDeepStrictEqual(value, VALUES[name]), name).toBe(true);
  if (name === 'shared') expect(value[1], name).toBe(value[2]);
  if (name === 'hidden field') expect(value.secret, name).toBe(1);
}

export function expectNotFound(error) {
  expect(error).toBeInstanceOf(NotFoundException);
  expect([error.getStatus(), textOf(error)]).toEqual([404, textOf(NOT_FOUND)]);
}
