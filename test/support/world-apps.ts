import { startApp, startContext } from './apps.js';

/** The module options of a node in `world`. */
export function optionsIn(world, options = {}) {
  return { logger: false, clock: world, keyPrefix: world.keyPrefix, ...world.shared, ...options };
}

/** Starts an app as a node of `world`, which then waits for its calls. With a platform it listens. */
export async function startIn(world, { platform, options, ...metadata }: any) {
  const all = { ...metadata, options: options === null ? null : optionsIn(world, options) };
  const started = platform ? await startApp(platform, all) : { app: await startContext(all) };
  world.nodes.push(started.app.get('HybridCache(default)'));
  return started as any;
}

/** Two nodes where they can share a store, and otherwise one node twice. */
export async function pairIn({ hasL2 }, start) {
  const first = await start();
  return [first, hasL2 ? await start() : first];
}
