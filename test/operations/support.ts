import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { send } from '../support/apps.js';
import { SHORT_LIVED } from '../support/fixtures.js';

export const COMMAND = 'dist/esm/operations/cli.js';

/** `shop.mjs` with these module options. With `unusedMethods: -1` it has no method at all. */
export async function startShop(options = {}) {
  const child = fork('test/operations/shop.mjs', [JSON.stringify(options)], {
    execArgv: SHORT_LIVED,
  });
  const exited = once(child, 'exit');
  const stop = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  onTestFinished(stop);
  const failed = exited.then(() => Promise.reject(new Error('The shop did not start.')));
  const [url] = await Promise.race([once(child, 'message'), failed]);
  return {
    url,
    pid: child.pid,
    stop,
    get: (path, tenant?) => send(url + path, tenant ? { 'x-tenant': tenant } : {}),
    post: (path) => send(url + path, {}, 'POST'),
  };
}

/** Runs the built command, with no terminal. */
export function command(args, env = {}): Promise<any> {
  return new Promise((resolve) =>
    execFile(
      process.execPath,
      [...SHORT_LIVED, COMMAND, ...args],
      { env: { PATH: process.env.PATH, ...env }, maxBuffer: 2 ** 26 },
      (error, out, err) =>
        resolve({ code: error?.code ?? 0, out, err, json: () => JSON.parse(out) }),
    ),
  );
}
