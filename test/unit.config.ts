// The quick tier: the engine and the decorators in one process, with no server and no build.
import { defineConfig } from 'vitest/config';
import all from '../vitest.config.js';

export default defineConfig({
  ...all,
  test: {
    ...all.test,
    include: [
      'test/{cache,calls,decorators,limits,locks,observability,remote,values}/**/*.test.ts',
    ],
    globalSetup: [],
    env: { NO_SERVERS: 'true' },
    isolate: false,
  },
});
