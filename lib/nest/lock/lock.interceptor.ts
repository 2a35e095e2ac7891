import {
  Injectable,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import type { Observable } from 'rxjs';
import { HandlerInterceptor } from '../core/handler.interceptor.js';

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
