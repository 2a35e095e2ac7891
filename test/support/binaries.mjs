// Finds the programs that tests run. On Debian and Ubuntu a missing one is unpacked into .cache,
// which changes nothing else on the machine.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { basename, delimiter, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const CACHE = fileURLToPath(new URL('../../.cache/', import.meta.url));

const packageOf = (name) => (name === 'postgres' ? 'postgresql' : name);

const childrenOf = (directory) =>
  existsSync(directory) ? readdirSync(directory).map((child) => join(directory, child)) : [];

/** Debian keeps PostgreSQL's programs off the PATH, in a directory for each version. */
const postgresDirectories = (root) =>
  childrenOf(join(root, 'usr/lib/postgresql')).map((version) => join(version, 'bin'));

const findIn = (directories, name) =>
  directories.map((directory) => join(directory, name)).find(existsSync);

/** Throws, because skipping the suites or running another server would pass for a result. */
function findChosen(chosen, path) {
  const command = basename(chosen) === chosen ? findIn(path, chosen) : resolve(chosen);
  if (command && existsSync(command)) return command;
  throw new Error(`REDIS_SERVER is "${chosen}", but there is no such program.`);
}

/** `{ command, env }`, with `root` if it was unpacked, or undefined if the program is not here. */
export function findBinary(name, root = join(CACHE, name)) {
  const path = (process.env.PATH ?? '').split(delimiter);
  const chosen = name === 'redis-server' && process.env.REDIS_SERVER;
  if (chosen) return { command: findChosen(chosen, path), env: process.env };
  const installed = findIn([...path, ...postgresDirectories('/')], name);
  if (installed) return { command: installed, env: process.env };
  const command = findIn(
    [join(root, 'usr/bin'), join(root, 'usr/sbin'), ...postgresDirectories(root)],
    name,
  );
  if (!command) return undefined;
  const libraries = ['usr/lib', 'lib'].flatMap((directory) => childrenOf(join(root, directory)));
  return { command, root, env: { ...process.env, LD_LIBRARY_PATH: libraries.join(delimiter) } };
}

/** As `findBinary`, but downloads it first if need be. Throws with advice if it cannot. */
export function ensureBinary(name) {
  const found = findBinary(name);
  try {
    if (!found) unpack(name);
    const binary = findBinary(name);
    // wrk exits with an error after it has printed its version.
    if (name !== 'wrk')
      execFileSync(binary.command, ['--version'], { env: binary.env, stdio: 'pipe' });
    return binary;
  } catch (cause) {
    throw new Error(
      `${name} is not installed and could not be downloaded (${cause.message.split('\n')[0]}). ` +
        `Put it on the PATH: \`apt-get install ${packageOf(name)}\`, or \`brew install redis nats-server postgresql pgbouncer\`.`,
      { cause },
    );
  }
}

function unpack(name) {
  console.log(`Unpacking ${name} into .cache/`);
  const apt = join(CACHE, 'apt');
  const work = join(CACHE, `${name}.${process.pid}`);
  for (const directory of [join(apt, 'lists/partial'), join(apt, 'cache/archives/partial'), work]) {
    mkdirSync(directory, { recursive: true });
  }
  const options = [
    `Dir::State::Lists=${apt}/lists`,
    `Dir::Cache=${apt}/cache`,
    'Debug::NoLocking=1',
  ];
  const run = (command, ...args) =>
    execFileSync(command, args, { cwd: work, encoding: 'utf8', stdio: 'pipe' });
  const aptGet = (...args) =>
    run('apt-get', ...options.flatMap((option) => ['-o', option]), ...args);
  try {
    aptGet('update');
    // A simulated install names the packages that this machine lacks.
    const wanted = packageOf(name);
    const missing = aptGet('install', '--simulate', '--no-install-recommends', wanted).matchAll(
      /^Inst (\S+)/gm,
    );
    aptGet('download', ...new Set([wanted, ...Array.from(missing, (match) => match[1])]));
    for (const file of readdirSync(work)) run('dpkg', '-x', file, 'root');
    renameSync(join(work, 'root'), join(CACHE, name));
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
