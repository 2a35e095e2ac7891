import { expect, it } from 'vitest';
import { KeyNotes } from '../../lib/memory/key-notes.js';
import { seededRandom } from '../simulation/workload.mjs';

it('has the last note on each of the latest keys, and none on a deleted or a far older one', () => {
  const [notes, model, random] = [new KeyNotes<number>(), new Map(), seededRandom(1)];
  const names = Array.from({ length: 30_000 }, (_, at) => `product:${at}`);
  notes.set('first', 0);
  for (let step = 1; step <= 100_000; step++) {
    const key = random.pick(names);
    const [note, since] = model.get(key) ?? [];
    const found = notes.get(key);
    const mayBeForgotten = step - since > 4096 && found === undefined;
    if (found !== note && !mayBeForgotten) expect.fail(`step ${step}: ${found}, not ${note}`);
    if (random.chance(0.2)) {
      notes.delete(key);
      model.delete(key);
    } else {
      notes.set(key, step);
      model.set(key, [step, step]);
    }
  }
  expect(notes.get('first')).toBeUndefined();
});
