import { ensureBinary } from './binaries.mjs';

export function setup() {
  for (const name of ['redis-server', 'nats-server', 'postgres', 'pgbouncer']) {
    try {
      ensureBinary(name);
    } catch (error) {
      // A run that has skipped whole suites must not pass for a full one.
      if (
        process.env.SKIP_MISSING_SERVERS !== 'true' ||
        (name === 'redis-server' && process.env.REDIS_SERVER)
      )
        throw new Error(
          `${error.message}\nTo skip the suites that need ${name}, set SKIP_MISSING_SERVERS=true.`,
          { cause: error },
        );
      console.warn(`\nSKIPPING the suites that need ${name}.\n${error.message}\n`);
    }
  }
}
