// Run in a mount namespace of its own: it mounts a small tmpfs on the given directory.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import 'reflect-metadata';
import { Runtime } from '../../dist/esm/runtime/runtime.js';
import { fileStore } from '../../dist/esm/stores/file/index.js';
import { until } from './servers.mjs';

const [directory, fault] = process.argv.slice(2);
const mount = (options) => execFileSync('mount', ['-t', 'tmpfs', '-o', options, 'none', directory]);
const filler = join(directory, 'filler');
mount('size=256k');
const options = {
  store: fileStore({ directory }),
  logger: false,
  circuitBreaker: { l2: { openFor: 50 } },
};
const node = await new Runtime('default', options).start();
const { cache, locks } = node;
const seen = {};
cache.on('l2Error', ({ error }) => (seen.cause ??= error.code));
await cache.set('k', 'old');

try {
  if (fault === 'full') writeFileSync(filler, Buffer.alloc(512 * 1024));
  else mount('remount,ro');
} catch (error) {
  if (error.code !== 'ENOSPC') throw error;
}
seen.write = await cache.set('k', 'new');
seen.loaded = await cache.getOrSet('cold', () => 1);
seen.lock = await locks.acquire('k').catch((error) => error.name);

if (fault === 'full') rmSync(filler);
else mount('remount,rw');
await until(() => cache.stats().pendingInvalidations === 0 && cache.stats().l2.healthy);
seen.inL2 = (await cache.get('k', { l1: false })) ?? null;
seen.later = await cache.set('k', 'later');
await node.close();
console.log(JSON.stringify(seen));
