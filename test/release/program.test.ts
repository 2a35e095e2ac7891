// The app in program/ is compiled and run with each version installed.
import { execFile } from 'node:child_process';
import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { forTest, temporaryDirectory } from '../support/fixtures.js';
import { hasNats, hasRedis, startNats, startRedis } from '../support/servers.mjs';
import { appOf, RELEASES, TODAY } from './releases.mjs';

const TSC = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const compilerOptions = {
  strict: true,
  target: 'es2023',
  lib: ['es2024', 'esnext.disposable'],
  module: 'nodenext',
  types: ['node'],
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  skipLibCheck: true,
};

/** The lines that it prints. */
async function compileAndRun(version) {
  const cwd = join(appOf(version), 'program');
  rmSync(cwd, { recursive: true, force: true });
  cpSync(new URL('program', import.meta.url), cwd, { recursive: true });
  writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  const node = (...args) =>
    promisify(execFile)(process.execPath, args, { cwd, timeout: 50_000 }).catch((error) => {
      throw new Error(`With ${version}: ${error.message}${error.stdout.slice(-3000)}`);
    });

  await node(TSC);
  const [redis, nats] = [await forTest(startRedis()), await forTest(startNats())];
  return (await node('main.js', redis.url, nats.url, temporaryDirectory())).stdout.split('\n');
}

describe.skipIf(!hasRedis || !hasNats)('a program written for the first release', () => {
  it('compiles under strict and prints the same with every version', async () => {
    const printed = {};
    for (const version of [...Object.keys(RELEASES), TODAY])
      printed[version] = await compileAndRun(version);

    for (const release of Object.keys(RELEASES))
      expect(printed[TODAY], release).toEqual(printed[release]);
    // Equal output would prove little if the requests never got as far as our errors.
    for (const status of [409, 429, 503, 504]) {
      const caught = new RegExp(`filter .*: ${status} '{"caught":{"statusCode":${status},`);
      expect(printed[TODAY]).toContainEqual(expect.stringMatching(caught));
    }
  }, 120_000);
});
