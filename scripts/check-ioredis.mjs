// Runs the Redis tests on the oldest ioredis that is supported, and on the latest of each major version.
// npm run test:ioredis -- [versions]
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const TESTS = ['test/stores/redis', 'test/stores/contract.test.ts', 'test/locks/long-line.test.ts'];
const versions = process.argv.length > 2 ? process.argv.slice(2) : ['5.4.2', '5', '6'];

for (const version of versions) {
  const folder = resolve('.cache', `ioredis-${version}`);
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{ "private": true }\n');
  const install = ['install', `ioredis@${version}`, '--no-package-lock', '--no-audit', '--no-fund'];
  execFileSync('npm', install, { cwd: folder, stdio: 'inherit' });

  const installed = join(folder, 'node_modules', 'ioredis');
  const { main, version: exact } = JSON.parse(
    readFileSync(join(installed, 'package.json'), 'utf8'),
  );
  console.log(`Testing on ioredis ${exact}`);
  execFileSync('npx', ['vitest', 'run', ...TESTS], {
    stdio: 'inherit',
    env: { ...process.env, IOREDIS: join(installed, main) },
  });
}
