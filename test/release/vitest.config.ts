import { defineConfig } from 'vitest/config';

// Without the main config's aliases: the guard sees built packages only, as an app does.
export default defineConfig({
  test: {
    include: ['test/release/*.test.ts'],
    globalSetup: ['test/support/global-setup.mjs', 'test/release/install.mjs'],
    setupFiles: 'reflect-metadata',
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { interval: 10, timeout: 10_000 } },
    maxWorkers: 2,
  },
});
