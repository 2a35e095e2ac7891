import { type CallHandler, type ExecutionContext, type NestInterceptor } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { Observable, type Subscriber } from 'rxjs';
import { admissionsOf, admitAll } from './admission.js';
import { handlerContextOf, withHandlerContext } from './handler-context.js';
import { handlerOf } from './handler.js';
import type { CacheRegistry } from './registry.js';
import { isHttp } from './response.js';
import { translate } from './transport-errors.js';
import type { Transport } from './types.js';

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
        const limits = admissionsOf(context.middleware);
        // The order is kept: from the first limit that needs the arguments, the wrapper takes over.
        const late = limits.findIndex(({ needsArguments }) => needsArguments);
        const early = late < 0 ? limits : limits.slice(0, late);
        const counting = this.app && admitAll(early, handler, context, this.app.registry);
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
