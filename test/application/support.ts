import { AsyncLocalStorage } from 'node:async_hooks';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { onTestFinished } from 'vitest';
import { CacheRegistry } from '../../lib/nest/core/registry.js';
import { startContext } from '../support/apps.js';
import { gate } from '../support/world.js';

const CACHE = fileURLToPath(new URL('../../.cache/', import.meta.url));

/** Module options for the real clock, with time enough for a busy machine. */
export const REAL_TIME = { clock: undefined, defaults: { l2: { hardTimeout: '10s' } } };

/** Whether the node could take the lock now. */
export async function isFree({ locks }, key) {
  const lock = await locks.tryAcquire(key);
  await lock?.release();
  return lock !== undefined;
}

/** The module options of a node of `world`. */
export const optionsIn = (world, options = {}) => ({
  logger: false,
  clock: world,
  keyPrefix: world.keyPrefix,
  ...world.shared,
  ...options,
});

/** An app whose caches are nodes of `world`. */
export async function startIn(world, { options = {}, ...metadata }: any = {}) {
  const app = await startContext({ ...metadata, options: options && optionsIn(world, options) });
  world.nodes.push(...app.get(CacheRegistry).all());
  return app;
}

/** Starts a transaction and leaves it open. `run` calls a function inside it, even after its end. */
export async function begin(transaction) {
  const work = gate();
  const rollback = new Error('Rolled back');
  const ended = transaction(() => work.factory(AsyncLocalStorage.snapshot()));
  // A failed test must not leave its row locks to the next.
  onTestFinished(() => (work.fail(rollback), ended.catch(() => {})));
  await Promise.race([work.started, ended]);
  return {
    run: work.context,
    commit() {
      work.finish();
      return ended;
    },
    async rollBack() {
      work.fail(rollback);
      const error = await ended.catch((thrown) => thrown);
      if (error !== rollback) throw new Error('The caller got another outcome', { cause: error });
    },
  };
}

/** A directory for generated code, from which the project's packages can be imported. */
export function buildDirectory() {
  mkdirSync(CACHE, { recursive: true });
  const path = mkdtempSync(join(CACHE, 'build-'));
  return { path, stop: () => rmSync(path, { recursive: true, force: true }) };
}

/** Bundles files of this directory, in the order given, with their own copy of the library. */
export async function bundle(files, outfile, { minify = false } = {}) {
  await build({
    stdin: {
      contents: files.map((file) => `export * from './${file}';`).join('\n'),
      resolveDir: fileURLToPath(new URL('.', import.meta.url)),
    },
    outfile,
    minify,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
  });
  return outfile;
}
