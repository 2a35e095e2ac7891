import { execFileSync } from 'node:child_process';
import { expect, it } from 'vitest';

it('counts about the heap that its entries take, and loads a large batch in bounded memory', () => {
  const program = new URL('heap-of-values.mjs', import.meta.url).pathname;
  const output = execFileSync(process.execPath, ['--expose-gc', program], { encoding: 'utf8' });
  const { figures, batchPeak, found } = JSON.parse(output);
  for (const [name, { heap, counted }] of Object.entries<any>(figures)) {
    expect.soft(heap / counted, name).toBeLessThan(1.4);
    expect.soft(heap / counted, name).toBeGreaterThan(0.4);
  }
  expect(found).toBe(100_000);
  expect(batchPeak / found).toBeLessThan(1500);
});
