import { isDeepStrictEqual } from 'node:util';
import type { Runtime } from '../../../runtime/runtime.js';
import { ignore } from '../../../support/errors.js';

/**
 * The tenant and the `keyContext` that a service's method was called in. A method that starts later,
 * after a wait for a lock or at a subscription, may find others: its caller has set the next tenant
 * in a mutable store, or its subscriber has an async context of its own.
 */
export class CallContext {
  private readonly atCall: unknown[];

  constructor(private readonly caches: readonly Runtime[]) {
    this.atCall = caches.map(contextOf);
  }

  /** Whether the code that asks has the tenant and the `keyContext` of the call. */
  get isCurrent(): boolean {
    return isDeepStrictEqual(this.caches.map(contextOf), this.atCall);
  }
}

function contextOf({ cache, keyContext }: Runtime): unknown[] {
  try {
    const context = keyContext?.();
    if (!(context instanceof Promise)) return [cache.currentTenant, context];
    context.catch(ignore);
  } catch {
    // @Cached warns of a `keyContext` that is of no use. The other decorators work without it.
  }
  return [cache.currentTenant];
}
