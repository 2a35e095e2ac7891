import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import tsconfig from './tsconfig.json' with { type: 'json' };

const sources = Object.entries(tsconfig.compilerOptions.paths).map(([name, [path]]) => ({
  find: new RegExp(`^${name}$`),
  replacement: fileURLToPath(new URL(path, import.meta.url)),
}));

// `npm run test:ioredis` names another version's entry point.
const { IOREDIS } = process.env;
const ioredis = IOREDIS ? [{ find: /^ioredis$/, replacement: IOREDIS }] : [];

export default defineConfig({
  // graphql refuses to be loaded as both ESM and CommonJS.
  resolve: {
    alias: [...sources, ...ioredis, { find: /^graphql$/, replacement: 'graphql/index.js' }],
  },
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/page/**', 'test/package/**', 'test/release/**'],
    globalSetup: 'test/support/global-setup.mjs',
    setupFiles: 'reflect-metadata',
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { interval: 10, timeout: 20_000 } },
    maxWorkers: 2,
    coverage: { include: ['lib/**'], reporter: ['text-summary', 'html'] },
  },
});
