// The quick tier: the engine and the decorators in one process, with no server and no build.
import { configure } from '../vitest.config.js';

export default configure({
  include: ['test/{cache,calls,decorators,limits,locks,observability,remote,values}/**/*.test.ts'],
  // It needs Redis, and its mock would reach the files after it.
  exclude: ['test/locks/long-line.test.ts'],
  env: { NO_SERVERS: 'true' },
  isolate: false,
});
