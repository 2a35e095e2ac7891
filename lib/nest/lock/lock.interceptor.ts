import {
  Injectable,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { catchError, type Observable } from 'rxjs';
import { CONTEXT_INTERCEPTOR } from '../core/hand-over.js';
import { translate } from '../core/transport-errors.js';

/**
 * Answers a busy or lost lock as 409, or as the transport's own error. The module already does this
 * for every handler that it finds at boot, so list it only on one that is added later.
 */
@Injectable()
export class LockInterceptor implements NestInterceptor {
  intercept(execution: ExecutionContext, next: CallHandler): Observable<unknown> {
    return CONTEXT_INTERCEPTOR.intercept(execution, next).pipe(
      catchError(async (error: unknown) => {
        throw await translate(error, execution, undefined);
      }),
    );
  }
}
