import { readdirSync, readFileSync } from 'node:fs';
import { join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { TestUserConfig } from 'vitest/config';
import tsconfig from './tsconfig.json' with { type: 'json' };

const ROOT = fileURLToPath(new URL('.', import.meta.url));

const sources = Object.entries(tsconfig.compilerOptions.paths).map(([name, [path]]) => ({
  find: new RegExp(`^${name}$`),
  replacement: join(ROOT, path),
}));

// `npm run test:ioredis` names another version's entry point.
const { IOREDIS } = process.env;
const ioredis = IOREDIS ? [{ find: /^ioredis$/, replacement: IOREDIS }] : [];

/** The test files for whose path and text `accepts` is true. */
export const testFiles = (accepts: (path: string, text: string) => boolean) =>
  readdirSync(join(ROOT, 'test'), { recursive: true, encoding: 'utf8' })
    .filter((path) => path.endsWith('.test.ts'))
    .map((path) => `test/${path.replaceAll(sep, '/')}`)
    .filter((path) => accepts(path, readFileSync(join(ROOT, path), 'utf8')));

// Loading Nest and the library takes longer than the tests of most files. So the files in these
// folders take turns in one process, unless they use something that leaves a mark on it.
const SHARING = /^test\/(adapters|application|cache|limits|locks|remote|settings|stores)\//;
const LEAVES_A_MARK =
  /vi\.(mock|doMock|stubGlobal)\(|@nestjs\/graphql|@opentelemetry|nestjs-cls|passport|\.\/databases\.js/;
const shared = testFiles((path, text) => SHARING.test(path) && !LEAVES_A_MARK.test(text));

export const globalSetup = 'test/support/global-setup.mjs';

/** The settings that every run has, with `test` on top. */
export const configure = (test: TestUserConfig) => ({
  // graphql refuses to be loaded as both ESM and CommonJS.
  resolve: {
    alias: [...sources, ...ioredis, { find: /^graphql$/, replacement: 'graphql/index.js' }],
  },
  test: {
    setupFiles: 'reflect-metadata',
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { interval: 10, timeout: 20_000 } },
    maxWorkers: 2,
    ...test,
  },
});

// Many files mostly wait for a server, so it takes three to keep two cores busy.
const maxWorkers = 3;

export default configure({
  globalSetup,
  maxWorkers,
  coverage: { include: ['lib/**'], reporter: ['text-summary', 'html'] },
  // They start in the order of their names, which leaves the short files for last.
  projects: [
    configure({
      name: 'isolated',
      include: ['test/**/*.test.ts'],
      exclude: ['test/page/**', 'test/package/**', 'test/release/**', ...shared],
      maxWorkers,
    }),
    configure({ name: 'shared', include: shared, isolate: false, maxWorkers }),
  ],
});
