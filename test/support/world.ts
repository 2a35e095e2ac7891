import { randomUUID } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { memoryStore } from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { beforeEach, describe, expect, onTestFinished } from 'vitest';
import { Runtime } from '../../lib/runtime/runtime.js';
import { toMilliseconds } from '../../lib/support/duration.js';
import { forSuite } from './fixtures.js';
import { hasRedis, startRedis } from './servers.mjs';

/** A started node that is closed when the test ends. */
export async function startNode(options = {}) {
  const node = new Runtime('default', { logger: false, ...options });
  onTestFinished(() => node.close());
  return node.start();
}

/** A factory that has read its value and is paused. */
export function gate(value?) {
  const origin: any = { runs: 0 };
  let start;
  origin.started = new Promise((resolve) => (start = resolve));
  const finished = new Promise((resolve, reject) =>
    Object.assign(origin, { finish: () => resolve(value), fail: reject }),
  );
  finished.catch(() => {});
  origin.factory = (context) => {
    origin.runs++;
    origin.context = context;
    start();
    return finished;
  };
  return origin;
}

export const times = (count, make) =>
  Promise.all(Array.from({ length: count }, (_, index) => make(index)));
export const failing =
  (error = new Error('origin down')) =>
  () =>
    Promise.reject(error);

/** Follows a promise without awaiting it. */
export function track(promise) {
  const state: any = { done: false };
  state.promise = promise.then(
    (value) => Object.assign(state, { done: true, value }),
    (error) => Object.assign(state, { done: true, error }),
  );
  return state;
}

export function eventsOf(cache, ...types) {
  const events = [];
  for (const type of types) cache.on(type, (event) => events.push(event));
  return events;
}

export const isBusy = ({ remote }) =>
  remote.l2?.breaker.callsInFlight || remote.backplane?.breaker.callsInFlight;

export function recordingLogger() {
  const lines = [];
  const record = (level) => (message) => void lines.push(`${level}: ${message}`);
  return { lines, log: record('log'), warn: record('warn'), error: record('error') };
}

/** Redis's clock cannot be moved, so the deadlines in its entry records are moved instead. */
const AGE = `
for _, key in ipairs(redis.call('KEYS', ARGV[1] .. '*:e:*')) do
  for _, at in ipairs({ 6, 14, 46 }) do
    local deadline = struct.unpack('>d', redis.call('GETRANGE', key, at, at + 7))
    if deadline > 0 then redis.call('SETRANGE', key, at, struct.pack('>d', deadline - ARGV[2])) end
  end
  local left = redis.call('PTTL', key)
  if left > 0 then redis.call('PEXPIRE', key, left - ARGV[2]) end
end`;

/** Nodes on one store and one manual clock. */
export class World extends ManualClock {
  nodes = [];
  keyPrefix = `${randomUUID()}:`;

  constructor(
    readonly shared = {},
    readonly admin?,
  ) {
    super();
  }

  async node(options = {}) {
    const node = await startNode({
      clock: this,
      keyPrefix: this.keyPrefix,
      ...this.shared,
      ...options,
    });
    this.nodes.push(node);
    return node;
  }

  async cache(options = {}) {
    return (await this.node(options)).cache;
  }

  override async advance(duration) {
    if (!this.admin) return super.advance(duration);
    for (let left = toMilliseconds(duration, 'duration'); left > 0; left -= 500) {
      await this.settle();
      await this.admin.eval(AGE, 0, this.keyPrefix, Math.min(left, 500));
      await super.advance(Math.min(left, 500));
    }
  }

  /** Waits until every call has been answered and every notice heard. */
  async quiet() {
    await this.settle();
    for (const { remote } of this.nodes)
      if (remote.backplane?.breaker.available) await remote.backplane.freshHeartbeat();
    await this.settle();
  }

  protected override async settle() {
    do await setImmediate();
    while (this.nodes.some(isBusy));
  }

  /** What must hold whenever no call is under way. */
  async checkInvariants() {
    await this.settle();
    for (const { cache, maintenance } of this.nodes) {
      const { parts, loader } = maintenance;
      expect(parts.l1.fences.size).toBeLessThanOrEqual(loader.loads.size);
      expect(cache.stats().loadsInFlight).toBeLessThanOrEqual(loader.loads.size);
    }
  }
}

const TOPOLOGIES = {
  'L1 only': () => ({}),
  'L1 and L2': (redis) => ({ redis: redis.url, backplane: false }),
  'L1, L2 and backplane': (redis) => ({ redis: redis.url }),
  'memory store': () => ({ store: memoryStore() }),
};

export const ALL = ['L1 only', 'L1 and L2', 'L1, L2 and backplane'];
export const FLEETS = ['L1, L2 and backplane', 'memory store'];

/** Runs a suite on each topology. Its tests find their world in the object that it is given. */
export function onTopologies(names, suite) {
  for (const name of names) {
    const usesRedis = name.includes('L2');
    describe.skipIf(usesRedis && !hasRedis)(name, () => {
      const redis = usesRedis ? forSuite(startRedis) : undefined;
      const current: any = { hasL2: name !== 'L1 only' };
      beforeEach(() => {
        const admin = redis && new Redis(redis.url);
        const world = (current.world = new World(TOPOLOGIES[name](redis), admin));
        return async () => {
          admin?.disconnect();
          await world.checkInvariants();
        };
      });
      suite(current);
    });
  }
}

/** A cache whose key `k` holds 'old', which has just gone stale. */
export async function withStale(world, defaults) {
  const cache = await world.cache({ defaults: { ttl: '5s', ...defaults } });
  await cache.set('k', 'old', { tags: ['t'] });
  await world.advance('5s');
  return cache;
}
