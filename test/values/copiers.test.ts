import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Copiers } from '../../lib/values/copiers.js';
import { copyPlain } from '../../lib/values/tree.js';
import { inTurn } from '../support/apps.js';
import { World } from '../support/world.js';

const objectsIn = (tree) =>
  typeof tree === 'object' && tree ? [tree, ...Object.values(tree).flatMap(objectsIn)] : [];

function expectCopy(copy, tree) {
  expect(JSON.stringify(copy)).toBe(JSON.stringify(tree));
  const originals = new Set(objectsIn(tree));
  expect(objectsIn(copy).filter((object) => originals.has(object))).toEqual([]);
}

describe('copiers', () => {
  it('give an equal tree that shares nothing, whatever shapes came before', () => {
    // Few names, so that trees often differ only in what a field holds.
    const name = fc.constantFrom('a', 'b', '1', '"]: 1, [', 'name0');
    const { tree } = fc.letrec((tie) => ({
      tree: fc.oneof(
        { maxDepth: 4 },
        fc.constantFrom(null, 1, 0.5, 'text', true),
        fc.array(tie('tree'), { maxLength: 3 }),
        tie('tree').map((item) => [item, copyPlain(item)]),
        fc.dictionary(name, tie('tree'), { maxKeys: 3, noNullPrototype: true }),
      ),
    }));
    const copiers = new Copiers();
    fc.assert(
      fc.property(tree, (value) => expectCopy(copiers.for(value)(value), value)),
      { seed: 11, numRuns: 3000 },
    );
  });

  it('are shared by trees of one shape, and bounded in number', () => {
    const copiers = new Copiers();
    const copier = copiers.for({ id: 1, tags: [] });
    expect(copier).not.toBe(copyPlain);
    const others = Array.from({ length: 2000 }, (_, i) => copiers.for({ [`user${i}`]: 1 }));
    expect(new Set(others).size).toBe(1000);
    expect(copiers.for({ id: 'x', tags: ['y'] })).toBe(copier);
  });

  it('are not used up by dictionaries in which every part has a shape of its own', () => {
    const copiers = new Copiers();
    const dictionaryOf = (field) => Object.fromEntries(Array.from({ length: 40 }, field));
    for (let n = 0; n < 40; n++) {
      const dictionary = dictionaryOf((_, i) => [`user${i}`, { [`order${n}-${i}`]: 1 }]);
      expect(copiers.for(dictionary)).toBe(copyPlain);
    }
    const record = { user0: { 'order39-0': [{ id: 1 }] } };
    expect(copiers.for(record)).not.toBe(copyPlain);
    expectCopy(copiers.for(record)(record), record);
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
    const built = new URL('../../dist/esm/values/copiers.js', import.meta.url);
    const script = `import(${JSON.stringify(built)}).then(({ Copiers }) => {
      const tree = [{ a: { b: 1 } }];
      console.log(JSON.stringify(new Copiers().for(tree)(tree)));
    })`;
    const flags = ['--disallow-code-generation-from-strings', '-e', script];
    expect(execFileSync(process.execPath, flags, { encoding: 'utf8' })).toBe('[{"a":{"b":1}}]\n');
  });
});
