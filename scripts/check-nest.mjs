// Runs the tests of keys and callers on Nest 11, beside the neighbouring libraries' versions for it.
// `npm test` runs them on Nest 12.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const COPIED = ['lib', 'test/keys', 'test/support', 'tsconfig.json', 'vitest.config.ts'];
const NEST = ['common', 'core', 'testing', 'platform-express', 'platform-fastify', 'passport'];
/** Each of these imports Nest or GraphQL, so it must be installed beside them. The rest is the project's. */
const NEIGHBOURS = [
  '@apollo/server',
  '@apollo/subgraph',
  '@as-integrations/express5',
  'class-validator',
  'graphql',
  'nestjs-cls',
  'nestjs-i18n',
  'passport',
  'reflect-metadata',
  'rxjs',
];

const read = (path) => JSON.parse(readFileSync(path, 'utf8'));
const { devDependencies } = read('package.json');
const dependencies = Object.fromEntries([
  ...NEST.map((name) => [`@nestjs/${name}`, '11']),
  ...['graphql', 'apollo'].map((name) => [`@nestjs/${name}`, '13']),
  ...NEIGHBOURS.map((name) => [name, devDependencies[name]]),
]);

const folder = resolve('.cache', 'nest-11');
mkdirSync(folder, { recursive: true });
writeFileSync(join(folder, 'package.json'), JSON.stringify({ type: 'module', dependencies }));
const install = ['install', '--no-package-lock', '--no-audit', '--no-fund', '--legacy-peer-deps'];
execFileSync('npm', install, { cwd: folder, stdio: 'inherit' });
for (const path of COPIED) {
  rmSync(join(folder, path), { recursive: true, force: true });
  cpSync(path, join(folder, path), { recursive: true });
}
// The copy would unpack the servers a second time.
const binaries = 'test/support/binaries.mjs';
writeFileSync(join(folder, binaries), `export * from '../../../../${binaries}';\n`);

console.log(
  `Testing on Nest ${read(join(folder, 'node_modules/@nestjs/core/package.json')).version}`,
);
execFileSync(process.execPath, [resolve('node_modules/vitest/vitest.mjs'), 'run', 'test/keys'], {
  cwd: folder,
  stdio: 'inherit',
});
