import { execFileSync } from 'node:child_process';
import { inspect, isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { DEFAULT_LIMITS } from '../../lib/node/context.js';
import { Log } from '../../lib/support/log.js';
import { KindLists } from '../../lib/values/encoding/kind-lists.js';
import { readMessagePack } from '../../lib/values/encoding/message-pack.js';
import { decodeSlots } from '../../lib/values/encoding/slot-reader.js';
import { encodeSlots } from '../../lib/values/encoding/slot-writer.js';
import { fromTree } from '../../lib/values/encoding/tree-reader.js';
import { capture } from '../../lib/values/snapshot/capture.js';
import { copyFrom, isKind } from '../../lib/values/snapshot/kind.js';
import { ShapeTable } from '../../lib/values/snapshot/shape-table.js';
import { TypeRegistry } from '../../lib/values/type-registry.js';
import { inTurn } from '../support/apps.js';
import { World } from '../support/world.js';

class Row {
  /** A copy must define this property, and not run the setter. */
  set guarded(_value) {
    throw new Error('the setter ran');
  }
}

function codec() {
  const registry = new TypeRegistry([Row], [], new Log(undefined, 'test'));
  const settings = { registry, shapes: new ShapeTable(), limits: DEFAULT_LIMITS };
  const lists = new KindLists(settings);
  return {
    shapes: settings.shapes as any,
    lists: lists as any,
    take: (value) => capture(value, settings).slots,
    decode: (bytes, classes) => decodeSlots(bytes, 0, classes, lists, DEFAULT_LIMITS),
  };
}

function encode(slots) {
  const encoded = encodeSlots(slots);
  const bytes = Buffer.alloc(encoded.length);
  encoded.writeTo(bytes, 0);
  return [bytes, encoded.classes] as const;
}

const textOf = (value) => inspect(value, { depth: null, showHidden: true });

/** Every object in it, in the order met, as often as it is met. */
function objectsIn(value, found = []) {
  if (typeof value !== 'object' || value === null) return found;
  const isNew = !found.includes(value);
  found.push(value);
  const inner =
    value instanceof Map || value instanceof Set ? [...value].flat() : Object.values(value);
  if (isNew) for (const child of inner) objectsIn(child, found);
  return found;
}

function expectCopy(copy, value) {
  const [copies, originals] = [objectsIn(copy), objectsIn(value)];
  expect(textOf(copy)).toBe(textOf(value));
  expect(copies.map((object) => copies.indexOf(object))).toEqual(
    originals.map((object) => originals.indexOf(object)),
  );
  expect(copies.filter((object) => originals.includes(object))).toEqual([]);
}

// Few names, so that values often differ only in what a field holds.
const name = fc.constantFrom('a', 'b', '1', '"]: 1, [', 'name0', '__proto__', 'guarded', '名');
const withFields = (target, fields) =>
  fields.reduce(
    (object, [key, value]) =>
      Object.defineProperty(object, key, {
        value,
        enumerable: true,
        writable: true,
        configurable: true,
      }),
    target,
  );
const { tree } = fc.letrec((tie) => {
  const fields = fc.array(fc.tuple(name, tie('tree')), { maxLength: 3 });
  return {
    tree: fc.oneof(
      { maxDepth: 4 },
      fc.constantFrom(
        null,
        undefined,
        1,
        -70,
        0.5,
        -0,
        -5n,
        'text',
        'a long text, and é'.repeat(9),
        '茶'.repeat(13),
        true,
      ),
      fc.integer().map((time) => new Date(time)),
      fc.array(tie('tree'), { maxLength: 4 }),
      fc.array(tie('tree'), { maxLength: 2 }).map((items) => new Map(items.entries())),
      fields.map((list) => withFields({}, list)),
      fields.map((list) => withFields(new Row(), list)),
      tie('tree').map((item) => [item, { again: item }]),
      fields.map((list) => {
        const row = withFields(new Row(), list);
        return Object.assign(row, { children: [{ parent: row }] });
      }),
    ),
  };
});

describe('snapshots', () => {
  it('give an equal value that shares nothing, whatever shapes came before, on either node', () => {
    const [writer, reader] = [codec(), codec()];
    const property = fc.property(tree, (value) => {
      const slots = writer.take(value);
      expectCopy(copyFrom(slots), value);
      expectCopy(copyFrom(reader.decode(...encode(slots)).slots), value);
    });
    fc.assert(property, { seed: 11, numRuns: 3000 });
    expect(Math.min(writer.shapes.compiled.size, reader.shapes.compiled.size)).toBeGreaterThan(20);
  });

  it('give the same in a promise, before and after a shape is compiled', async () => {
    const { take, shapes } = codec();
    const property = fc.asyncProperty(tree, async (value) => {
      const slots = take(value);
      if (isKind(slots[0])) expectCopy(await slots[0].promiseOf(slots), value);
    });
    await fc.assert(property, { seed: 12, numRuns: 3000 });
    expect(shapes.compiled.size).toBeGreaterThan(20);
  });

  it('follow a field that first holds an object after its shape was compiled', () => {
    const { take } = codec();
    const early = take(Array.from({ length: 40 }, () => ({ at: null })));
    copyFrom(early);
    const late = Array.from({ length: 40 }, () => ({ at: new Date(1) }));
    expectCopy(copyFrom(take(late)), late);
    expect(copyFrom(early)).toEqual(Array(40).fill({ at: null }));
  });

  it('keep a bounded number of shapes, and dictionaries do not push out those in use', () => {
    const { take, shapes } = codec();
    const rows = take(Array.from({ length: 40 }, (_, id) => ({ id })));
    copyFrom(rows);
    const dictionaries = Array.from({ length: 5000 }, (_, i) => take({ [`user${i}`]: i }));
    expect([shapes.waiting.size, shapes.compiled.size]).toEqual([1000, 1]);
    expect(take({ id: 1 })[0]).toBe(rows[2]);
    expect(copyFrom(dictionaries[0])).toEqual({ user0: 0 });
  });

  it('put nothing that they have read into generated code', () => {
    const sources = [];
    vi.stubGlobal(
      'Function',
      new Proxy(Function, {
        construct: (target, parts) => (sources.push(parts.join()), new target(...parts)),
      }),
    );
    onTestFinished(() => void vi.unstubAllGlobals());
    const value = Array.from({ length: 40 }, () => ({
      needle: withFields(new Row(), [['needle', 'needle']]),
    }));
    expectCopy(copyFrom(codec().decode(...encode(codec().take(value))).slots), value);
    expect(sources).toHaveLength(2);
    expect(sources.join()).not.toMatch(/needle|Row/);
  });

  it('leave a hot entry right for callers who copy and callers who share', async () => {
    const cache = await new World({}).cache();
    const value = { size: { width: 1 }, parts: [{ id: 1 }, { id: 2 }] };
    const readAndSpoil = () =>
      inTurn(40, async () => {
        const copy: any = await cache.get('k');
        expectCopy(copy, value);
        copy.size.width = copy.parts[1].id = 0;
      });
    for (const share of ['get', 'getEntry']) {
      await cache.set('k', value);
      await readAndSpoil();
      await cache[share]('k', { clone: false });
      await readAndSpoil();
      expect(await cache.get('k', { clone: false })).toBe(await cache.get('k', { clone: false }));
    }
  });

  it('work where code generation is forbidden', () => {
    const built = new URL('../../dist/esm/runtime/runtime.js', import.meta.url);
    const script = `import(${JSON.stringify(built)}).then(async ({ Runtime }) => {
      class Row { at = new Date(0); }
      const { cache } = new Runtime('default', {});
      await cache.set('k', Array.from({ length: 40 }, () => ({ row: new Row() })));
      console.log((await cache.get('k'))[39]);
    })`;
    const flags = ['--disallow-code-generation-from-strings', '-e', script];
    const output = execFileSync(process.execPath, flags, {
      encoding: 'utf8',
      env: { NO_COLOR: '1' },
    });
    expect(output).toBe('{ row: Row { at: 1970-01-01T00:00:00.000Z } }\n');
  });
});

describe('the decoder', () => {
  const others = [
    Buffer.from('ab'),
    /a/g,
    new URL('http://shop.test/'),
    new Set([1]),
    Object.assign([], { 5: 1 }),
    new RangeError('x'),
  ];
  const samples = [...fc.sample(tree, { seed: 5, numRuns: 60 }), others].map((value) =>
    encode(codec().take(value)),
  );
  const edit = fc.tuple(
    fc.nat(),
    fc.oneof(fc.nat(255), fc.nat(15), fc.integer({ min: 32, max: 40 })),
  );

  it('gives an error, or a snapshot that can be copied and that is no larger than its bytes allow', () => {
    const { decode } = codec();
    const outcomes = { values: 0, errors: 0 };
    const damage = fc.tuple(
      fc.constantFrom(...samples),
      fc.array(edit, { minLength: 1, maxLength: 3 }),
      fc.option(fc.nat(), { freq: 2 }),
    );
    const noise = fc.uint8Array({ minLength: 1, maxLength: 80 });
    const property = fc.property(
      damage,
      fc.option(noise, { freq: 2 }),
      ([[original, classes], edits, cut], extra) => {
        let bytes = Buffer.from(original);
        for (const [at, byte] of edits) bytes[at % bytes.length] = byte;
        if (cut !== null && extra)
          bytes = Buffer.concat([bytes.subarray(0, cut % bytes.length), extra]);
        let snapshot;
        try {
          snapshot = decode(bytes, classes);
        } catch {
          outcomes.errors++;
          return;
        }
        outcomes.values++;
        const copy = copyFrom(snapshot.slots);
        if (snapshot.slots.length > bytes.length || textOf(copy).includes('Shape {'))
          throw new Error('an inner part got out');
      },
    );
    fc.assert(property, { seed: 12, numRuns: 30_000 });
    expect(Math.min(outcomes.values, outcomes.errors)).toBeGreaterThan(1000);
    expect(Object.keys(Object.prototype)).toEqual([]);
  });

  it('refuses a count that its bytes cannot hold, and nesting past the limit', () => {
    const { take, decode } = codec();
    const [bytes] = encode(take([[]]));
    expect(() => decode(Buffer.from(bytes).fill(255, 0, 4), [])).toThrow('damaged');
    const [list, one] = take([[]]);
    const [deep] = encode([list, ...Array.from({ length: 100_000 }, () => [one, list]).flat(), 0]);
    expect(() => decode(deep, [])).toThrow('nested too deeply');
  });

  it('does not keep the shapes of every list of dictionaries that it has read', () => {
    const [{ take }, { decode, lists }] = [codec(), codec()];
    for (let value = 0; value < 100; value++)
      decode(...encode(take(Array.from({ length: 500 }, (_, i) => ({ [`${value}.${i}`]: 1 })))));
    const kept = [...lists.known.entries()].flatMap(([, { kinds }]) => kinds);
    expect(kept.length).toBeLessThan(10_000);
  });

  it('takes no memory for a length that a few bytes claim', () => {
    const before = process.memoryUsage().heapUsed;
    const sparse = fromTree({ tree: { $: 'Array', v: [30_000_000] }, types: [] });
    expect(() => readMessagePack(Buffer.from('dd01c9c380', 'hex'))).toThrow();
    expect(process.memoryUsage().heapUsed - before).toBeLessThan(20_000_000);
    expect(sparse).toHaveLength(30_000_000);
  });

  it('reads all that release 0.1 could write as MessagePack', () => {
    const packr = new Packr({ useRecords: false, variableMapSize: true });
    const sized = [0, 15, 16, 31, 32, 255, 256, 65_536].flatMap((length) => [
      'é'.repeat(length),
      Buffer.alloc(length),
      Array(length).fill(null),
      Object.fromEntries(Array.from({ length }, (_, i) => [`k${i}`, true])),
    ]);
    const numbers = Array.from({ length: 54 }, (_, i) => [2 ** i, -(2 ** i), 2 ** -i]);
    expect(isDeepStrictEqual(readMessagePack(packr.pack([sized, numbers])), [sized, numbers])).toBe(
      true,
    );
  });

  it("refuses MessagePack's extensions, whose names would become code", () => {
    const records = Buffer.from('95d4724091a161014002400340044005', 'hex');
    expect(() => readMessagePack(records)).toThrow('damaged');
  });

  it("refuses rows of postgres.js's that are only holes", () => {
    const { take, decode } = codec();
    const registry = new TypeRegistry([], [], new Log(undefined, 'test'));
    const kind = new ShapeTable().codecOf(registry.find('postgres.js Result'));
    const holes = take([Object.assign([], { length: 5_000_000 }), {}]);
    expect(() => decode(...encode([kind, ...holes]))).toThrow('holes');
  });
});
