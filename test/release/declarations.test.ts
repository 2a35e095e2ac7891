import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { appOf, PACKAGE, TODAY } from './releases.mjs';

const TSC = createRequire(import.meta.url).resolve('typescript/bin/tsc');

it('has declarations that compile for ES2021 without `skipLibCheck`', () => {
  const app = appOf(TODAY);
  const compilerOptions = { strict: true, noEmit: true, target: 'es2021', module: 'nodenext' };
  writeFileSync(join(app, 'old.ts'), `export * from '${PACKAGE}';\n`);
  writeFileSync(
    join(app, 'old.json'),
    JSON.stringify({ compilerOptions: { ...compilerOptions, types: ['node'] }, files: ['old.ts'] }),
  );
  const { stdout, status } = spawnSync(process.execPath, [TSC, '-p', 'old.json'], {
    cwd: app,
    encoding: 'utf8',
  });
  expect([stdout, status]).toEqual(['', 0]);
}, 180_000);
