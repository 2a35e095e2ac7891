import { execFile, execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { ensureBinary } from '../../test/support/binaries.mjs';
import { DIST } from './common.mjs';

const fromRoot = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

const NEST = 12;

/** A folder with Nest, this build, and the server's source. */
function installApp() {
  const folder = fromRoot(`.cache/bench/nest-${NEST}`);
  if (!existsSync(join(folder, 'node_modules/@nestjs/core'))) {
    mkdirSync(folder, { recursive: true });
    writeFileSync(join(folder, 'package.json'), '{}');
    const ofNest = ['common', 'core', 'platform-express'].map((name) => `@nestjs/${name}@${NEST}`);
    const others = ['@nestjs/throttler', `@nestjs/cache-manager@${NEST}`, 'cache-manager', 'keyv'];
    execFileSync(
      'npm',
      ['install', '--no-audit', '--no-fund', ...ofNest, ...others, 'reflect-metadata', 'rxjs'],
      { cwd: folder, stdio: 'pipe' },
    );
  }
  const ours = join(folder, 'node_modules/nestjs-hybrid-cache');
  for (const path of ['package.json', 'dist'])
    cpSync(new URL(`../${path}`, DIST), join(ours, path), { recursive: true });
  for (const name of ['route-server', 'common', 'values'])
    cpSync(fromRoot(`bench/work/${name}.mjs`), join(folder, `${name}.mjs`));
  return folder;
}

/** Requests a second from wrk to an Express app, on loopback. */
export async function route(subject, { value }) {
  const wrk = ensureBinary('wrk');
  // It exits when this process does.
  const server = fork(join(installApp(), 'route-server.mjs'), [subject, value], { execArgv: [] });
  const [port] = await once(server, 'message');
  const options = ['-t1', '-c32', '-d1s', `http://127.0.0.1:${port}/orders`];
  return async () => {
    const { stdout } = await promisify(execFile)(wrk.command, options, { env: wrk.env });
    if (/Non-2xx|Socket errors/.test(stdout)) throw new Error(stdout);
    return Number(/Requests\/sec:\s+([\d.]+)/.exec(stdout)[1]);
  };
}
