import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { send } from './apps.js';
import { SHORT_LIVED, temporaryDirectory } from './fixtures.js';

/** The built sample app, in a process of its own. */
export async function startSample(env = {}) {
  const defaults = {
    NODE_ENV: 'test',
    PORT: '0',
    HOST: '',
    REDIS_URL: '',
    DATABASE_URL: '',
    DATABASE_FILE: join(temporaryDirectory(), 'catalogue.db'),
  };
  const child = spawn(process.execPath, [...SHORT_LIVED, 'sample-app/dist/main.js'], {
    env: { ...process.env, ...defaults, ...env },
  });
  const exited = once(child, 'exit');
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await exited;
  });
  const app: any = { output: '' };
  app.url = await new Promise((resolve, reject) => {
    const read = (chunk) => {
      const url = /is at (\S+)\n/.exec((app.output += chunk))?.[1];
      if (url) resolve(url);
    };
    child.stdout.on('data', read);
    child.stderr.on('data', read);
    void exited.then(() => reject(new Error(app.output)));
  });
  app.call = (path, method = 'GET', body?, headers = {}) =>
    send(app.url + path, headers, method, body);
  return app;
}
