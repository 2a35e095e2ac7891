// Installs the package into small apps outside the checkout, as its users would.
import { execFileSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { ensureBinary } from '../test/support/binaries.mjs';
import { startPostgres, startRedis } from '../test/support/servers.mjs';

const nest = (version) =>
  ['common', 'core', 'platform-express', 'testing'].map((name) => `@nestjs/${name}@${version}`);
const COMMON = ['rxjs@7', '@types/node@20'];
const APPS = [
  {
    name: 'Nest 12, ESM, from git',
    version: 12,
    from: 'git',
    type: 'module',
    packages: ['reflect-metadata', 'ioredis@6', 'typescript@6.0'],
  },
  {
    name: 'Nest 11, CommonJS, under Jest',
    version: 11,
    jest: true,
    packages: ['reflect-metadata', 'ioredis@5', 'typescript@5', 'jest@29', '@types/jest@29'],
  },
  {
    name: 'Nest 10, CommonJS, oldest peers',
    version: 10,
    old: true,
    packages: ['reflect-metadata@0.1.13', 'ioredis@5.4.2', 'typescript@5.2'],
  },
];

const [, README_EXAMPLE] = /^```ts\n(.*?)^```/ms.exec(readFileSync('README.md', 'utf8'));
const work = mkdtempSync(join(tmpdir(), 'hybrid-cache-package-'));
// What `npm run` sets would make the inner npm work on this checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name),
  ),
);
const run = (cwd, command, ...args) =>
  execFileSync(command, args, {
    cwd,
    env,
    stdio: ['ignore', 'inherit', 'inherit'],
    timeout: 600_000,
  });

ensureBinary('redis-server');
const redis = await startRedis();
ensureBinary('postgres');
const postgres = await startPostgres();
Object.assign(env, { REDIS_URL: redis.url, DATABASE_URL: postgres.url });
try {
  run('.', 'npm', 'pack', '--silent', '--pack-destination', work);
  const tarball = join(work, readdirSync(work)[0]);
  run('.', 'npx', 'publint', '--strict', tarball);
  run('.', 'npx', 'attw', '--format', 'ascii', '--quiet', tarball);

  for (const [index, { name, version, from, type, jest, old, packages }] of APPS.entries()) {
    console.log(`\n${name}`);
    const app = join(work, `app-${index}`);
    mkdirSync(app);
    cpSync('test/package', app, { recursive: true });
    const resolution = old
      ? { module: 'commonjs', target: 'es2021' }
      : { module: 'nodenext', target: 'es2023' };
    const compilerOptions = {
      ...resolution,
      strict: true,
      skipLibCheck: true,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
      types: jest ? ['node', 'jest'] : ['node'],
    };
    const install = (...names) =>
      run(app, 'npm', 'install', '--no-audit', '--no-fund', '--loglevel=error', ...names);
    const compile = (...files) => {
      writeFileSync(join(app, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }));
      run(app, 'npx', 'tsc');
    };
    writeFileSync(join(app, 'package.json'), JSON.stringify({ private: true, type }));
    // From git, npm installs the last commit.
    const source = from === 'git' ? `git+file://${resolve('.')}` : tarball;
    install(source, ...nest(version), ...packages, ...COMMON);
    for (const optional of [
      'prom-client',
      '@opentelemetry',
      '@nats-io',
      '@nestjs/microservices',
      '@nestjs/cache-manager',
      '@nestjs/throttler',
      'pg',
      'libpg-query',
    ]) {
      if (existsSync(join(app, 'node_modules', optional)))
        throw new Error(`${optional} was installed, though it is optional.`);
    }
    const { packages: installed } = JSON.parse(
      readFileSync(join(app, 'package-lock.json'), 'utf8'),
    );
    const ours = Object.keys(installed['node_modules/nestjs-hybrid-cache'].dependencies);
    for (const { hasInstallScript, dependencies, optionalDependencies } of ours.map(
      (one) => installed[`node_modules/${one}`],
    )) {
      if (hasInstallScript || dependencies || optionalDependencies)
        throw new Error('A dependency has an install script, or brings further packages.');
    }
    compile(jest ? 'app.spec.ts' : 'main.ts');
    if (jest) run(app, 'npx', 'jest', 'app.spec.js');
    else run(app, 'node', 'main.js');

    writeFileSync(join(app, 'readme-example.ts'), README_EXAMPLE);
    compile('readme.ts');
    run(app, 'node', 'readme.js');
    run(app, 'node', resolve('scripts/check-links.mjs'), 'node_modules/nestjs-hybrid-cache');

    // Only now, because the app above must work without the optional peers.
    compile('postgres.ts');
    run(app, 'node', 'postgres.js', 'none');
    install(
      `@nestjs/microservices@${version}`,
      `@nestjs/platform-fastify@${version}`,
      old ? 'pg@8.11.0' : 'pg',
    );
    run(app, 'node', 'postgres.js', 'pg');
    install('libpg-query');
    run(app, 'node', 'postgres.js', 'both');
    run(app, 'npx', '--no', 'hybrid-cache-postgres', 'status');
    compile('admin.ts', 'handlers.ts', 'shutdown.ts');
    run(app, 'node', 'admin.js');
    run(app, 'node', 'handlers.js');
    run(app, 'node', 'shutdown.js');
  }
  console.log('\nThe package works in every app.');
} finally {
  await Promise.all([redis.stop(), postgres.stop()]);
  rmSync(work, { recursive: true, force: true });
}
