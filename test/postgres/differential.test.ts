import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { describe, expect, it } from 'vitest';
import { buildDirectory } from '../application/support.js';
import { forSuite, forTest } from '../support/fixtures.js';
import { hasPostgres, startPostgres } from '../support/servers.mjs';
import { prepare } from './differential/compare.mjs';
import { createDatabase } from './support.js';

/** Each is a file of the compiled analyser, a text in it, and what takes its place. */
const FAULTS = {
  'a condition is pushed below a LIMIT': ['queries', 'isLimited || ', ''],
  'a condition is pushed below a window function': ['queries', ' || scope.hasWindow', ''],
  'ON filters the side that a left join preserves': ['queries', 'if (keepsLeft)', 'if (false)'],
  'an OR is bound by some of its parts': [
    'bounds',
    'found.length < bounds.length',
    'found.length === 0',
  ],
  "an integer's spelling is kept": ['bounds', 'canonical(type, String(one))', 'String(one)'],
  "a probe is skipped, and its anchor's values are used": [
    'probes',
    '(key) => key === column',
    '() => anchor.has(column)',
  ],
};

describe.skipIf(!hasPostgres)('generated statements and writes', () => {
  const server = forSuite(startPostgres);
  const start = async (build) => forTest(prepare((await createDatabase(server, '')).url, build));

  it('share a tag whenever the write changes the result', async () => {
    const totals = await (await start(resolve('dist/esm'))).run(1, ({ seeds }) => seeds === 6);
    expect([totals.missed, totals.refused]).toEqual([[], []]);
    expect(totals.invalid).toBeLessThan(totals.statements / 10);
    expect(totals.keptByRows).toBeGreaterThan(1000);
  });

  it.each(Object.entries(FAULTS))('show it if %s', async (_, [name, right, wrong]) => {
    const { path } = await forTest(buildDirectory());
    for (const folder of ['postgres', 'support', 'node', 'scopes'])
      cpSync(`dist/esm/${folder}`, join(path, folder), { recursive: true });
    const file = join(path, `postgres/analyser/${name}.js`);
    const source = readFileSync(file, 'utf8');
    expect(source).toContain(right);
    writeFileSync(file, source.replace(right, wrong));
    const isDone = ({ seeds, missed }) => missed.length > 0 || seeds === 15;
    expect((await (await start(path)).run(1, isDone)).missed).not.toEqual([]);
  });
});
