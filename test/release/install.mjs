// Installs each release, built from git history, and today's dist/ into apps of their own.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { appOf, PACKAGE, RELEASES, TODAY } from './releases.mjs';

const ROOT = fileURLToPath(new URL('../../', import.meta.url));

const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, stdio: 'pipe' });
const remove = (path) => rmSync(path, { recursive: true, force: true });

export function setup() {
  if (!existsSync(join(ROOT, 'dist'))) throw new Error('dist/ is missing. Run `npm run build`.');
  remove(appOf(TODAY));
  install(ROOT, appOf(TODAY));
  for (const version of Object.keys(RELEASES)) if (!existsSync(appOf(version))) build(version);
}

function install(source, app) {
  for (const name of ['package.json', 'dist'])
    cpSync(join(source, name), join(app, 'node_modules', PACKAGE, name), { recursive: true });
  // Without one of its own, the app would find the package's name in the checkout's package.json.
  writeFileSync(join(app, 'package.json'), '{ "private": true, "type": "module" }\n');
}

function build(version) {
  const commit = RELEASES[version];
  attempt(
    () => run(ROOT, 'git', 'cat-file', '-e', `${commit}^{commit}`),
    `Release ${version} is commit ${commit}, which this checkout lacks. Use a git clone with the ` +
      'whole history: in a shallow one, run `git fetch --unshallow`.',
  );
  console.log(`Building release ${version} into .cache/`);
  const work = `${resolve(appOf(version))}.${process.pid}`;
  mkdirSync(work, { recursive: true });
  try {
    run(ROOT, 'git', 'archive', '--output', join(work, 'source.tar'), commit);
    run(work, 'tar', '-xf', 'source.tar');
    attempt(
      () => run(work, process.execPath, 'scripts/build.mjs'),
      `Release ${version} does not build with this checkout's node_modules. Run \`npm ci\`, and ` +
        'keep the packages that the release needs in `devDependencies`.',
    );
    install(work, join(work, 'app'));
    // Last, so that a build that is cut short is never taken for a whole one.
    renameSync(join(work, 'app'), appOf(version));
  } finally {
    remove(work);
  }
}

function attempt(step, remedy) {
  try {
    step();
  } catch (error) {
    throw new Error(`${remedy}\n${error.stdout ?? ''}${error.stderr ?? error.message}`);
  }
}
