import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { describe, expect, it } from 'vitest';
import { buildDirectory } from '../application/support.js';
import { forSuite, forTest } from '../support/fixtures.js';
import { isLong } from '../support/length.js';
import { hasPostgres, startPostgres } from '../support/servers.mjs';
import { prepare } from './differential/compare.mjs';
import { createDatabase } from './support.js';

/** Each is a file of the compiled tracker, a text in it, and what takes its place. */
const FAULTS = {
  'a condition is pushed below a LIMIT': ['analyser/queries', 'isLimited || ', ''],
  'a condition is pushed below a window function': ['analyser/queries', ' || scope.hasWindow', ''],
  'ON filters the side that a left join preserves': [
    'analyser/queries',
    'if (keepsLeft)',
    'if (false)',
  ],
  'an OR is bound by some of its parts': [
    'analyser/bounds',
    'parts.includes(NOTHING)',
    '(parts = parts.filter((one) => one !== NOTHING)).length === 0',
  ],
  'a column has the values that some parts of an OR give it': [
    'analyser/bounds',
    'each.length === parts.length',
    'true',
  ],
  'a probe keeps a join as if it were a constant': [
    'analyser/bounds',
    '=> sources.length === 0',
    '=> true',
  ],
  "an integer's spelling is kept": [
    'analyser/parameters',
    'canonical(type, String(one))',
    'String(one)',
  ],
  "a probe is skipped, and its anchor's values are used": [
    'analyser/probes',
    'lists.every(Boolean)',
    'lists.some(Boolean)',
  ],
  'a composite key has one value of its second column': [
    'analyser/probes',
    'list.map((value) => [...tuple, value])',
    'list.slice(0, tuple.length ? 1 : undefined).map((value) => [...tuple, value])',
  ],
  "a table's name comes to mean another": ['database/catalog', 'this.schemaMeantBy(row.name)', '0'],
  "a column's type changes": ['database/schema-tags', 'this.stateOfType(typeOid)', '0'],
  "a listed function's helper changes": ['database/schema-tags', '? this.whole :', '? undefined :'],
  'a collation is made again': ['database/catalog-queries', "'collation', ", ''],
  'a view changes': ['analyser/queries', 'this.analysis.schemaTags.add(table.schemaTag)', ''],
};

describe.skipIf(!hasPostgres)('generated statements and writes', { timeout: 300_000 }, () => {
  const server = forSuite(startPostgres);
  const start = async (build) => forTest(prepare((await createDatabase(server, '')).url, build));

  it('share a tag whenever the write changes the result', async () => {
    const totals = await (await start(resolve('dist/esm'))).run(1, ({ seeds }) => seeds === 6);
    expect([totals.missed, totals.refused]).toEqual([[], []]);
    expect(totals.invalid).toBeLessThan(totals.statements / 10);
    expect(totals.keptByRows).toBeGreaterThan(1000);
    expect(totals.keptThroughChanges).toBeGreaterThan(300);
  });

  async function startChanged([name, right, wrong]) {
    const { path } = await forTest(buildDirectory());
    for (const folder of ['postgres', 'support', 'node', 'scopes'])
      cpSync(`dist/esm/${folder}`, join(path, folder), { recursive: true });
    const file = join(path, `postgres/${name}.js`);
    const source = readFileSync(file, 'utf8');
    expect(source).toContain(right);
    writeFileSync(file, source.replace(right, wrong));
    return start(path);
  }

  it('do so too if bounds often have too many values, and others are chosen', async () => {
    const tracker = await startChanged(['analyser/model', 'MAX_VALUES = 200', 'MAX_VALUES = 2']);
    expect((await tracker.run(7, ({ seeds }) => seeds === 3)).missed).toEqual([]);
  });

  // These test the comparison, not the analyser.
  it.runIf(isLong).for<any>(Object.entries(FAULTS))(
    'show it if %s',
    async ([name, fault], { skip }) => {
      const { run } = await createDatabase(server, '');
      const inIcu = await run("SELECT FROM pg_collation WHERE collprovider = 'i'");
      skip(name.includes('collation') && inIcu.length === 0, 'the server has no ICU');
      const isDone = ({ seeds, missed }) => missed.length > 0 || seeds === 15;
      expect((await (await startChanged(fault)).run(1, isDone)).missed).not.toEqual([]);
    },
  );
});
