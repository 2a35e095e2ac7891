import { CacheService, LockService } from 'nestjs-hybrid-cache';
import { startIn } from '../support/world-apps.js';
import { recordingLogger } from '../support/world.js';

/** With a store, every method starts late. The quick tier leaves Redis out. */
export const TOPOLOGIES = ['L1 only', 'memory store', 'L1, L2 and backplane'];

/** A node of the world with these providers. `service` is the first of them. */
export async function startWith(world, providers, options = {}, more = {}) {
  const logger = recordingLogger();
  const started = await startIn(world, { providers, options: { logger, ...options }, ...more });
  const { app } = started;
  return {
    ...started,
    service: providers.length > 0 ? app.get(providers[0].provide ?? providers[0]) : undefined,
    cache: app.get(CacheService),
    locks: app.get(LockService),
    warnings: () => logger.lines.filter((line) => line.startsWith('warn')),
  };
}
