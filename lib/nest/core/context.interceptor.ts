import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { Observable } from 'rxjs';
import { handlerContextOf, withHandlerContext } from './handler-context.js';
import { handlerOf } from './handler.js';

/**
 * Hands the request to the decorators of a resolver or a gateway. There, an added parameter would
 * pass through the app's pipes, and an interceptor changes nothing that a client can see.
 */
export const CONTEXT_INTERCEPTOR: NestInterceptor = {
  intercept(execution: ExecutionContext, next: CallHandler): Observable<unknown> {
    if (handlerOf(execution).middlewareWithInherited.length === 0) return next.handle();
    return new Observable((subscriber) =>
      withHandlerContext(handlerContextOf(execution), () => next.handle().subscribe(subscriber)),
    );
  },
};
