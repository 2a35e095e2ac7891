import {
  Injectable,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { Observable, type Subscriber } from 'rxjs';
import { isHttp, type HttpResponse } from './response.js';
import { metadata, NestKey } from './metadata.js';

import type { CacheRegistry } from './registry.js';
import { handlerOf } from './handler.js';
import { clientLimitsOf, countAll } from '../rate-limit/rate-limit.middleware.js';
import { bodyOf, setRetryAfter, toTransportError } from './transport-errors.js';
import { handlerContextOf, withHandlerContext, type Transport } from './handler-context.js';

/**
 * Stands in front of every handler. It hands the request to our decorators, counts the limits that
 * need no arguments, and turns our errors into the transport's own, wherever they were thrown.
 */
export class HandlerInterceptor implements NestInterceptor {
  /** The one on gateways and message handlers has no app: it is kept on classes, which apps share. */
  constructor(private readonly app?: { registry: CacheRegistry; config: ApplicationConfig }) {}

  intercept(execution: ExecutionContext, next: CallHandler): Observable<unknown> {
    const transport = execution.getType<Transport>();
    if (this.app && !isHttp(execution) && transport !== 'graphql') return next.handle();
    return new Observable((subscriber) => {
      const fail = (error: unknown): void => this.fail(error, execution, subscriber);
      const proceed = (): void => {
        const observer = {
          next: (value: unknown) => subscriber.next(value),
          error: fail,
          complete: () => subscriber.complete(),
        };
        subscriber.add(next.handle().subscribe(observer));
      };
      const handler = handlerOf(execution);
      if (handler.reachable.length === 0) return proceed();
      try {
        const context = handlerContextOf(execution);
        const limits = clientLimitsOf(context.middleware);
        // The order is kept: from the first limit that needs the arguments, the wrapper takes over.
        const late = limits.findIndex(({ needsArguments }) => needsArguments);
        const early = late < 0 ? limits : limits.slice(0, late);
        const counting = this.app && countAll(early, handler, context, this.app.registry);
        if (counting) counting.then(() => withHandlerContext(context, proceed)).catch(fail);
        else withHandlerContext(context, proceed);
      } catch (error) {
        fail(error);
      }
    });
  }

  private fail(error: unknown, execution: ExecutionContext, subscriber: Subscriber<unknown>): void {
    void translate(error, execution, this.app?.config).then((translated) =>
      subscriber.error(translated),
    );
  }
}

/** The error to throw in place of `error`. One that a filter of the app names is left as it is. */
export async function translate(
  error: unknown,
  execution: ExecutionContext,
  config: ApplicationConfig | undefined,
): Promise<unknown> {
  const body = bodyOf(error);
  if (!body) return error;
  const transport = execution.getType<Transport>();
  if (transport === 'http') setRetryAfter(body, execution.getArgByIndex<HttpResponse>(1));
  const filters = [
    ...(config?.getGlobalFilters() ?? []).filter((filter) => !('isFallback' in filter)),
    ...[execution.getClass(), execution.getHandler()].flatMap(
      (holder) => metadata<object[]>(NestKey.filters, holder) ?? [],
    ),
  ];
  const isNamed = filters
    .flatMap(
      (filter) =>
        metadata<(new () => object)[]>(
          NestKey.caughtErrors,
          typeof filter === 'function' ? filter : filter.constructor,
        ) ?? [],
    )
    .some((type) => type !== Error && error instanceof type);
  return isNamed ? error : toTransportError(transport, body, error);
}

/**
 * Answers a busy or lost lock as 409, or as the transport's own error. The module already does this
 * for every handler that it finds at boot, so list it only on one that is added later.
 */
@Injectable()
export class LockInterceptor implements NestInterceptor {
  private readonly inner = new HandlerInterceptor();

  intercept(execution: ExecutionContext, next: CallHandler): Observable<unknown> {
    return this.inner.intercept(execution, next);
  }
}
