import 'reflect-metadata';

export const KEYS = Array.from({ length: 10_000 }, (_, index) => flat(`product:${index}`));

/** 200 bytes as JSON. */
export const VALUE = {
  id: 4211,
  name: 'Cast-iron teapot with strainer and trivet',
  price: 42.5,
  stock: 17,
  active: true,
  categories: ['kitchen', 'tea'],
  size: { width: 18, height: 12 },
  updated: '2030-01-31T10:00:00.000Z',
};

/** The build that is measured: this checkout's, unless the run compares it with a release. */
export const DIST = process.env.BENCH_DIST ?? new URL('../../dist/', import.meta.url).href;
export const library = (entry = 'index.js') => import(`${DIST}esm/${entry}`);

export const IN_FLIGHT = 64;
const ROUND = 400;

/** V8 would otherwise flatten a joined string at its first use, on someone's account. */
export function flat(text) {
  return Buffer.from(text).toString();
}

/** A function that measures one round in calls a second. Each call gets the next number. */
export function rate(call, { lanes = 1, chunk = lanes === 1 ? 500 : 10, round = ROUND } = {}) {
  let next = 0;
  return async () => {
    const [first, start] = [next, performance.now()];
    const lane = async () => {
      while (performance.now() < start + round) for (let i = 0; i < chunk; i++) await call(next++);
    };
    await Promise.all(Array.from({ length: lanes }, lane));
    return ((next - first) * 1000) / (performance.now() - start);
  };
}

export const median = (numbers) => percentile(numbers, 0.5);
export const percentile = (numbers, share) =>
  numbers.toSorted((a, b) => a - b)[Math.floor((numbers.length - 1) * share)];

export function heapUsed() {
  globalThis.gc();
  const { heapUsed: heap, arrayBuffers } = process.memoryUsage();
  return heap + arrayBuffers;
}

/** Our services, from a Nest app. */
export async function boot(options = {}, providers = []) {
  const [{ NestFactory }, ours] = await Promise.all([import('@nestjs/core'), library()]);
  const module = {
    module: class Bench {},
    imports: [ours.HybridCacheModule.forRoot({ requireStore: 'redis' in options, ...options })],
    providers,
  };
  const app = await NestFactory.createApplicationContext(module, { logger: false });
  return {
    app,
    cache: app.get(ours.CacheService),
    limiter: app.get(ours.RateLimitService),
    locks: app.get(ours.LockService),
  };
}

export async function ioredis(url, options = { enableAutoPipelining: true }) {
  const { Redis } = await import('ioredis');
  const client = new Redis(url, options);
  await client.ping();
  return client;
}

export function decorate(type, method, ...decorators) {
  const descriptor = Object.getOwnPropertyDescriptor(type.prototype, method);
  Object.defineProperty(
    type.prototype,
    method,
    Reflect.decorate(decorators, type.prototype, method, descriptor),
  );
}
