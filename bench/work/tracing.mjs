import { boot, KEYS, rate, VALUE } from './common.mjs';

/** Both subjects run inside a trace, so both pay for OpenTelemetry's async context. */
export async function tracedHit(subject) {
  const { context, trace, TraceFlags } = await import('@opentelemetry/api');
  const { AsyncLocalStorageContextManager } = await import('@opentelemetry/context-async-hooks');
  const { BasicTracerProvider } = await import('@opentelemetry/sdk-trace-base');
  const { instrumentCache } = await import('../../dist/esm/observability/opentelemetry.js');
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  const { cache } = await boot({ defaults: { ttl: '1h' } });
  await cache.setMany(KEYS.map((key) => [key, VALUE]));
  if (subject === 'instrumentCache')
    instrumentCache(cache, { tracerProvider: new BasicTracerProvider() });
  const parent = { traceId: '1'.repeat(32), spanId: '1'.repeat(16), traceFlags: TraceFlags.NONE };
  const factory = () => Promise.reject(new Error('a miss'));
  const measure = rate((n) => cache.getOrSet(KEYS[n % KEYS.length], factory));
  return () => context.with(trace.setSpanContext(context.active(), parent), measure);
}
