// Builds the package as ESM and as CommonJS.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');

async function compile(...args) {
  const child = spawn(process.execPath, [tsc, '-p', ...args], { stdio: 'inherit' });
  const [code] = await once(child, 'exit');
  return code === 0;
}

rmSync('dist', { recursive: true, force: true });
// Both have the same sources, so one check of their types is enough.
const passed = await Promise.all([
  compile('tsconfig.build.json'),
  compile('tsconfig.cjs.json', '--noCheck'),
]);
if (passed.includes(false)) process.exit(1);
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
