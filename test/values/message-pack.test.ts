import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { expect, it } from 'vitest';
import { readMessagePack } from '../../lib/values/encoding/message-pack.js';

/** The library and the settings that release 0.1 wrote with. */
const packr = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true });

it('reads random data as msgpackr does', () => {
  const random = fc.sample(fc.jsonValue({ stringUnit: 'binary' }), { seed: 1, numRuns: 1000 });
  for (const value of random) {
    const bytes = packr.pack(value);
    if (!bytes.includes('__proto__')) expect(readMessagePack(bytes)).toEqual(packr.unpack(bytes));
  }
});

it('refuses a value that is cut short or has bytes left over', () => {
  const bytes = packr.pack({ list: [1.5, 'text', 70_000], bytes: Buffer.from('ab') });
  for (let end = 0; end < bytes.length; end++)
    expect(() => readMessagePack(bytes.subarray(0, end))).toThrow('damaged');
  expect(() => readMessagePack(Buffer.concat([bytes, bytes]))).toThrow('damaged');
});
