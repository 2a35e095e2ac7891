import { ensureBinary } from './binaries.mjs';

export function setup() {
  for (const name of ['redis-server', 'nats-server', 'postgres', 'pgbouncer']) {
    try {
      ensureBinary(name);
    } catch (error) {
      const wasChosen = name === 'redis-server' && process.env.REDIS_SERVER;
      if (process.env.CI === 'true' || wasChosen) throw error;
      console.warn(`\nSKIPPING the suites that need ${name}.\n${error.message}\n`);
    }
  }
}
