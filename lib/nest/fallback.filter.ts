import { Catch, type ArgumentsHost } from '@nestjs/common';
import { BaseExceptionFilter, type HttpAdapterHost } from '@nestjs/core';
import { throwError } from 'rxjs';
import {
  FactoryTimeoutError,
  LockLostError,
  LockTimeoutError,
  RateLimitExceededError,
  StoreUnavailableError,
} from '../support/errors.js';
import { isHttp, type HttpResponse } from './core/response.js';
import {
  bodyOf,
  setRetryAfter,
  toHttpException,
  toTransportError,
} from './core/transport-errors.js';
import type { Transport } from './core/types.js';

/** For our errors from guards and middleware, which no interceptor sees. The app's filters come first. */
@Catch(
  RateLimitExceededError,
  LockTimeoutError,
  LockLostError,
  StoreUnavailableError,
  FactoryTimeoutError,
)
export class FallbackFilter {
  readonly isFallback = true;

  constructor(private readonly adapters: HttpAdapterHost) {}

  catch(error: unknown, host: ArgumentsHost): unknown {
    const body = bodyOf(error)!;
    const transport = host.getType<Transport>();
    if (transport === 'graphql') return toTransportError(transport, body, error);
    if (transport === 'rpc') return throwError(() => ({ status: 'error', ...body }));
    if (!isHttp(host)) throw error;
    setRetryAfter(body, host.getArgByIndex<HttpResponse>(1));
    return new BaseExceptionFilter(this.adapters.httpAdapter).catch(
      toHttpException(body, error),
      host,
    );
  }
}
