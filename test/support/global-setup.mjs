import { ensureBinary } from './binaries.mjs';

export function setup() {
  for (const name of ['redis-server', 'nats-server', 'postgres']) {
    try {
      ensureBinary(name);
    } catch (error) {
      if (process.env.CI === 'true') throw error;
      console.warn(`\nSKIPPING the suites that need ${name}.\n${error.message}\n`);
    }
  }
}
