import { AsyncLocalStorage } from 'node:async_hooks';
import type { ExecutionContext } from '@nestjs/common';
import type { RateLimitStatus } from '../../support/rate-limit-status.js';
import type { HttpResponse } from './response.js';
import type { Layer } from './methods/layer.js';
import { handlerOf, type Handler } from './handler.js';

export type Transport = 'http' | 'graphql' | 'ws' | 'rpc';

/** One request, query field or message on its way to one handler. */
export class Visit {
  /** What `by`, `scope`, `skip` and `limit` are given: the request, the socket or the payload. */
  readonly request: unknown;
  readonly response: HttpResponse | undefined;
  /** The limits that have dealt with it, so that none counts it twice. */
  readonly counted: object[] = [];
  private readonly claimed: object[] = [];
  readonly decisions: { name: string; window: number; status: RateLimitStatus }[] = [];
  readonly outage = { seen: false };
  /** The entry that the handler's result is for. */
  fills: { cache: string; key: string } | undefined;

  constructor(
    readonly transport: Transport,
    args: readonly unknown[],
    readonly handler: Pick<Handler, 'layers' | 'reachable'>,
  ) {
    if (transport === 'graphql') {
      // Apollo puts the request on `req`; Mercurius has it on `reply`.
      const context = Object(args[2]) as { req?: unknown; reply?: { request?: unknown } };
      this.request = context.req ?? context.reply?.request ?? context;
    } else {
      this.request = args[0];
    }
    if (transport === 'http') this.response = args[1] as HttpResponse;
  }

  get layers(): readonly Layer[] {
    return this.handler.layers;
  }

  /** True the first time for each claimant. */
  claim(claimant: object): boolean {
    return !this.claimed.includes(claimant) && this.claimed.push(claimant) > 0;
  }
}

const VISIT = Symbol('HybridCache visit');
const active = new AsyncLocalStorage<Visit>();

/** The same object for the guards and interceptors of one request. */
export function visitOf(context: ExecutionContext): Visit {
  const transport = context.getType<Transport>();
  const args = context.getArgs<object[]>();
  const holder = (transport === 'http' ? args[0] : transport === 'graphql' ? args[3] : args) as {
    [VISIT]?: Visit;
  };
  const handler = handlerOf(context);
  // With @Next(), one request can reach a second handler.
  if (holder[VISIT]?.handler !== handler) holder[VISIT] = new Visit(transport, args, handler);
  return holder[VISIT];
}

/** A field resolver has a visit already if the app runs enhancers on field resolvers. */
export function fieldVisitOf(args: readonly unknown[], layers: readonly Layer[]): Visit {
  const visit = (args[3] as { [VISIT]?: Visit } | undefined)?.[VISIT];
  return visit?.layers.includes(layers[0])
    ? visit
    : new Visit('graphql', args, { layers, reachable: layers });
}

/** Hands the visit to the handler's wrapper, which is given only the handler's arguments. */
export function withVisit<T>(visit: Visit, work: () => T): T {
  return active.run(visit, work);
}

/** Whether this call chain is inside a cached route whose own entry has this key. */
export function isFilling(cache: string, key: string): boolean {
  const fills = active.getStore()?.fills;
  return fills?.key === key && fills.cache === cache;
}

/** The visit of this call chain, if it is on its way to the method that has `layer`. */
export function currentVisit(layer: Layer): Visit | undefined {
  const visit = active.getStore();
  return visit?.handler.reachable.includes(layer) ? visit : undefined;
}
