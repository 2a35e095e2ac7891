import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, onTestFinished } from 'vitest';

/** A server for all the tests of a suite. The returned object stands for it once they run. */
export function forSuite(start) {
  const holder: any = {};
  beforeAll(async () => void Object.setPrototypeOf(holder, await start()));
  afterAll(() => holder.stop?.());
  return holder;
}

/** A server for the running test. */
export async function forTest(starting) {
  const server = await starting;
  onTestFinished(() => server.stop());
  return server;
}

export function temporaryDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'hybrid-cache-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true, maxRetries: 3 }));
  return directory;
}

/** Node's flags for a process that does little but start, which is a third cheaper with no optimising compiler. */
export const SHORT_LIVED = ['--no-opt'];
