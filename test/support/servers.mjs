// Real servers on free loopback ports.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  chownSync,
  cpSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { Redis } from 'ioredis';
import { findBinary } from './binaries.mjs';

/** `npm run test:unit` sets NO_SERVERS, which skips every suite that would start one. */
const has = (name) => !process.env.NO_SERVERS && findBinary(name) !== undefined;

export const hasRedis = has('redis-server');
export const hasNats = has('nats-server');
export const hasPostgres = has('postgres');
export const hasPgBouncer = has('pgbouncer');

/** Each child with the signal that ends it. */
const running = new Map();
process.on('exit', () => running.forEach((signal, child) => child.kill(signal)));

/** Below the range that the system hands out, so no client socket takes it while a server restarts. */
export async function freePort() {
  for (;;) {
    const port = 10_000 + Math.floor(Math.random() * 20_000);
    const server = createServer().listen(port, '127.0.0.1');
    if (!(await once(server, 'listening').catch(() => undefined))) continue;
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
}

/** Polls until `check` returns something true. */
export async function until(check, timeout = 20_000) {
  const deadline = performance.now() + timeout;
  for (;;) {
    let failure;
    const result = await Promise.resolve()
      .then(check)
      .catch((error) => void (failure = error));
    if (result) return result;
    if (performance.now() > deadline)
      throw failure ?? new Error(`Timed out waiting for ${String(check)}`);
    await sleep(10);
  }
}

const allThreadsStopped = (pid) =>
  readdirSync(`/proc/${pid}/task`).every((thread) =>
    /^State:\s+T/m.test(readFileSync(`/proc/${pid}/task/${thread}/status`, 'utf8')),
  );

const NOBODY = { uid: 65_534, gid: 65_534 };

class Server {
  directory = mkdtempSync(join(tmpdir(), 'hybrid-cache-'));
  killSignal = 'SIGKILL';

  constructor(name, port, readyLine) {
    Object.assign(this, { name, port, readyLine, binary: findBinary(name) });
  }

  /** PostgreSQL and PgBouncer refuse to run as root. */
  leaveRoot() {
    if (process.getuid?.() !== 0) return;
    this.user = NOBODY;
    chownSync(this.directory, NOBODY.uid, NOBODY.gid);
    if (!this.binary.root) return;
    // Another user may be unable to reach .cache. The JIT compiler is large, and is not needed.
    const copy = join(this.directory, 'programs');
    const filter = (path) => !/^(libllvm|libz3|bitcode)/i.test(basename(path));
    cpSync(this.binary.root, copy, { recursive: true, verbatimSymlinks: true, filter });
    this.binary = findBinary(this.name, copy);
  }

  async start() {
    const { command, env } = this.binary;
    const child = (this.child = spawn(command, this.args.map(String), {
      env,
      cwd: this.directory,
      ...this.user,
    }));
    running.set(child, this.killSignal);
    child.on('exit', () => running.delete(child));
    let output = '';
    await new Promise((resolve, reject) => {
      const read = (chunk) =>
        this.readyLine.test((output = (output + chunk).slice(-4000))) && resolve();
      child.stdout.on('data', read);
      child.stderr.on('data', read);
      child
        .on('error', reject)
        .on('exit', () => reject(new Error(`${this.name} did not start:\n${output}`)));
    });
    return this;
  }

  /** A server's threads go on answering until one of them is scheduled to take the signal. */
  async freeze() {
    this.child.kill('SIGSTOP');
    if (process.platform === 'linux') await until(() => allThreadsStopped(this.child.pid));
  }

  thaw() {
    this.child.kill('SIGCONT');
  }

  async kill() {
    if (!running.has(this.child)) return;
    this.child.kill(this.killSignal);
    await once(this.child, 'exit');
  }

  async stop() {
    await this.kill();
    rmSync(this.directory, { recursive: true, force: true });
  }
}

class RedisServer extends Server {
  credentials = {};

  get url() {
    return `redis://127.0.0.1:${this.port}`;
  }

  /** Runs `work` on a connection of its own. */
  async use(work) {
    const options = {
      host: '127.0.0.1',
      port: this.port,
      retryStrategy: null,
      protocol: 2,
      disconnectTimeout: 0,
    };
    const client = new Redis({ ...options, ...this.credentials }).on('error', () => {});
    try {
      return await work(client);
    } finally {
      client.disconnect();
    }
  }

  call(...command) {
    return this.use((client) => client.call(...command));
  }
}

/** With this, a Redis that is killed and started again has all that it had confirmed. */
export const DURABLE = ['--appendonly', 'yes', '--appendfsync', 'no'];

function isRedis6() {
  const { command, env } = findBinary('redis-server');
  return execFileSync(command, ['--version'], { env, encoding: 'utf8' }).includes(' v=6.');
}

export async function startRedis(args = []) {
  let port = await freePort();
  const at = args.indexOf('--cluster-port');
  // There a Cluster's bus is always 10,000 above the port.
  if (at >= 0 && isRedis6()) [port, args] = [args[at + 1] - 10_000, args.toSpliced(at, 2)];
  const server = new RedisServer('redis-server', port, /Ready to accept connections/);
  server.args = [
    '--port',
    server.port,
    '--bind',
    '127.0.0.1',
    '--save',
    '',
    '--repl-diskless-sync-delay',
    0,
    ...args,
  ];
  return server.start();
}

const stopAll = (servers) => () => Promise.all(servers.map((server) => server.stop()));

export async function startCluster(args = []) {
  const servers = [];
  const buses = [];
  for (let i = 0; i < 3; i++) {
    buses.push(await freePort());
    servers.push(
      await startRedis([
        '--cluster-enabled',
        'yes',
        '--cluster-port',
        buses[i],
        ...DURABLE,
        ...args,
      ]),
    );
    const slots = Array.from({ length: Math.min(5462, 16_384 - i * 5462) }, (_, n) => i * 5462 + n);
    await servers[i].call('CLUSTER', 'ADDSLOTS', ...slots);
    for (let j = 0; j < i; j++)
      await servers[i].call('CLUSTER', 'MEET', '127.0.0.1', servers[j].port, buses[j]);
  }
  // Unless it requires full coverage, a shard is `ok` before it has heard of the others' slots.
  const isReady = (info) => /cluster_state:ok/.test(info) && /cluster_slots_ok:16384/.test(info);
  for (const server of servers)
    await until(async () => isReady(await server.call('CLUSTER', 'INFO')));
  return {
    servers,
    nodes: servers.map(({ port }) => ({ host: '127.0.0.1', port })),
    stop: stopAll(servers),
  };
}

/** A primary, a replica and one Sentinel. */
export async function startSentinel(args = []) {
  const primary = await startRedis(args);
  const replica = await startRedis([...args, '--replicaof', '127.0.0.1', primary.port]);
  await until(async () => (await primary.call('INFO', 'replication')).includes('state=online'));
  const sentinel = new RedisServer('redis-server', await freePort(), /\+slave/);
  const settings = [
    `monitor main 127.0.0.1 ${primary.port} 1`,
    'down-after-milliseconds main 1000',
    'failover-timeout main 3000',
  ];
  writeFileSync(
    join(sentinel.directory, 'sentinel.conf'),
    settings.map((line) => `sentinel ${line}\n`).join(''),
  );
  sentinel.args = ['sentinel.conf', '--sentinel', '--port', sentinel.port, '--bind', '127.0.0.1'];
  await sentinel.start();
  const options = { name: 'main', sentinels: [{ host: '127.0.0.1', port: sentinel.port }] };
  return { primary, replica, sentinel, options, stop: stopAll([sentinel, primary, replica]) };
}

/** `config` is added to its configuration file. */
export async function startNats(config = '') {
  const server = new Server('nats-server', await freePort(), /Server is ready/);
  server.args = ['--addr', '127.0.0.1', '--port', server.port, '--config', 'nats.conf'];
  // As flags, these would not outlast a reload of the file.
  const jetStream = `jetstream: enabled\nstore_dir: ${JSON.stringify(server.directory)}`;
  server.configure = (text) =>
    writeFileSync(join(server.directory, 'nats.conf'), `${jetStream}\n${text}\n`);
  server.configure(config);
  server.url = `nats://127.0.0.1:${server.port}`;
  return server.start();
}

/** `settings` come after the usual ones, which have `fsync` off. */
export function startPostgres(settings = []) {
  const options = ['--username=test', '--auth=trust', '--no-locale', '--encoding=UTF8'];
  return startPostgresFrom('initdb', options, settings);
}

/** A streaming replica that applies each commit `delay` after it was made. */
export function startStandby({ url }, delay) {
  const options = [`--dbname=${url}`, '--write-recovery-conf', '--checkpoint=fast'];
  return startPostgresFrom('pg_basebackup', options, [`recovery_min_apply_delay=${delay}`]);
}

/** `program` makes the data directory. The server's `program` runs another of its tools, such as `pg_dump`, in its directory. */
async function startPostgresFrom(program, options, moreSettings) {
  const server = new Server(
    'postgres',
    await freePort(),
    /ready to accept (read.only )?connections/,
  );
  const { directory, port } = server;
  // SIGKILL would leave its shared memory behind.
  server.killSignal = 'SIGQUIT';
  server.leaveRoot();
  const { command, env } = server.binary;
  const run = (name, args) =>
    promisify(execFile)(join(dirname(realpathSync(command)), name), args, {
      env,
      cwd: directory,
      ...server.user,
    });
  await run(program, ['--pgdata=data', '--no-sync', ...options]);
  const settings = [
    'listen_addresses=127.0.0.1',
    'unix_socket_directories=',
    'fsync=off',
    'jit=off',
    ...moreSettings,
  ];
  server.args = ['-D', 'data', '-p', port, ...settings.flatMap((setting) => ['-c', setting])];
  server.url = `postgres://test@127.0.0.1:${port}/postgres`;
  server.program = (name, ...args) => run(name, args);
  return server.start();
}

/** In transaction mode, with fewer connections to the server than its clients have. */
export async function startPgBouncer({ port }) {
  const server = new Server('pgbouncer', await freePort(), /process up/);
  const settings = `[databases]
* = host=127.0.0.1 port=${port}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${server.port}
unix_socket_dir =
auth_type = trust
auth_file = users.txt
pool_mode = transaction
default_pool_size = 3
server_login_retry = 1
log_connections = 0
log_disconnections = 0
`;
  writeFileSync(join(server.directory, 'pgbouncer.ini'), settings);
  writeFileSync(join(server.directory, 'users.txt'), '"test" ""\n');
  server.args = ['pgbouncer.ini'];
  server.leaveRoot();
  return server.start();
}
