// Finds the programs that tests run. On Debian and Ubuntu a missing one is unpacked into .cache,
// which changes nothing else on the machine.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const CACHE = fileURLToPath(new URL('../../.cache/', import.meta.url));

const onPath = (name) =>
  (process.env.PATH ?? '')
    .split(delimiter)
    .map((directory) => join(directory, name))
    .find(existsSync);

/** `{ command, env }`, or undefined if the program is not here. */
export function findBinary(name) {
  const installed = onPath(name);
  if (installed) return { command: installed, env: process.env };
  const root = join(CACHE, name);
  const command = ['usr/bin', 'usr/sbin']
    .map((directory) => join(root, directory, name))
    .find(existsSync);
  if (!command) return undefined;
  const libraries = ['usr/lib', 'lib']
    .map((directory) => join(root, directory))
    .filter(existsSync)
    .flatMap((directory) => readdirSync(directory).map((child) => join(directory, child)));
  return { command, env: { ...process.env, LD_LIBRARY_PATH: libraries.join(delimiter) } };
}

/** As `findBinary`, but downloads it first if need be. Throws with advice if it cannot. */
export function ensureBinary(name) {
  try {
    if (!findBinary(name)) unpack(name);
    const binary = findBinary(name);
    execFileSync(binary.command, ['--version'], { env: binary.env, stdio: 'pipe' });
    return binary;
  } catch (cause) {
    throw new Error(
      `${name} is not installed and could not be downloaded (${cause.message.split('\n')[0]}). ` +
        `Put it on the PATH: \`apt-get install ${name}\`, or \`brew install redis nats-server\`.`,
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
    const missing = aptGet('install', '--simulate', '--no-install-recommends', name).matchAll(
      /^Inst (\S+)/gm,
    );
    aptGet('download', ...new Set([name, ...Array.from(missing, (match) => match[1])]));
    for (const file of readdirSync(work)) run('dpkg', '-x', file, 'root');
    renameSync(join(work, 'root'), join(CACHE, name));
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
