import type { CacheEntry } from './types.js';

/** Tells a tracer how a read ended. */
export type Report = (result: Pick<CacheEntry<unknown>, 'source' | 'stale'> | undefined) => void;

type Traced<T> = (report?: Report) => Promise<T>;

/** How `/opentelemetry` puts spans around calls and loads. */
export interface CacheTracer {
  /** False inside a trace that is not sampled. A call there gets no span, and so keeps its fast path. */
  isSampled(): boolean;
  call<T>(operation: string, key: string | undefined, run: Traced<T>): Promise<T>;
  load<T>(key: string, run: () => T | Promise<T>): Promise<T>;
}

/** Where a `CacheService` keeps its `Tracing`. The ESM and the CommonJS build agree on it. */
export const TRACING = Symbol.for('nestjs-hybrid-cache: tracing');

/** Holds a cache's tracer, which is set after boot. */
export class Tracing {
  tracer: CacheTracer | undefined;

  call<T>(operation: string, key: string | undefined, run: Traced<T>): Promise<T> {
    return this.tracer?.isSampled() ? this.tracer.call(operation, key, run) : run();
  }
}
