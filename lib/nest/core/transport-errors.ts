import * as common from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import {
  FactoryTimeoutError,
  HybridCacheError,
  ignore,
  LockLostError,
  LockTimeoutError,
  RateLimitExceededError,
  StoreUnavailableError,
} from '../../support/errors.js';
import { metadata, NestKey } from './metadata.js';
import { setHeader, type HttpResponse } from './response.js';
import type { Transport } from './types.js';

/** What a client is told: no key, and nothing of the inside. */
export interface ErrorBody {
  statusCode: number;
  message: string;
  code: string;
  /** Seconds. */
  retryAfter?: number;
}

/** Undefined for an error that is not ours, or that is the server's own fault. */
export function bodyOf(error: unknown): ErrorBody | undefined {
  if (!(error instanceof HybridCacheError)) return undefined;
  const { code } = error;
  if (error instanceof RateLimitExceededError) {
    return {
      statusCode: 429,
      message: 'Too Many Requests',
      code,
      retryAfter: Math.ceil(error.status.retryAfterMs / 1000),
    };
  }
  if (error instanceof LockTimeoutError || error instanceof LockLostError)
    return { statusCode: 409, message: 'Conflict', code };
  if (error instanceof StoreUnavailableError)
    return { statusCode: 503, message: 'Service Unavailable', code };
  return error instanceof FactoryTimeoutError
    ? { statusCode: 504, message: 'Gateway Timeout', code }
    : undefined;
}

export function setRetryAfter({ retryAfter }: ErrorBody, response: HttpResponse | undefined): void {
  if (response && retryAfter !== undefined) setHeader(response, 'Retry-After', String(retryAfter));
}

export function toHttpException(body: ErrorBody, cause: unknown): common.HttpException {
  return new common.HttpException(body, body.statusCode, { cause });
}

/**
 * graphql-js copies `extensions` from a resolver's error into the response. Nest's Apollo driver
 * would overwrite the code of an `HttpException`.
 */
export function toGraphqlError(body: ErrorBody, cause: unknown): Error {
  // Nest does not log this kind of error. Nest 10 does not have it.
  const Expected =
    (Reflect.get(common, 'IntrinsicException') as ErrorConstructor | undefined) ?? Error;
  const { message, statusCode: status, ...rest } = body;
  return Object.assign(new Expected(message, { cause }), { extensions: { ...rest, status } });
}

const PACKAGES = {
  ws: ['@nestjs/websockets', 'WsException'],
  rpc: ['@nestjs/microservices', 'RpcException'],
};

/** The kind of error that the transport passes on to its client. */
export async function toTransportError(
  transport: Transport,
  body: ErrorBody,
  cause: unknown,
): Promise<unknown> {
  if (transport === 'http') return toHttpException(body, cause);
  if (transport === 'graphql') return toGraphqlError(body, cause);
  if (!(transport in PACKAGES)) return cause;
  // An app with this transport has its package. The name is not a literal, so bundlers leave it.
  const [name, type] = PACKAGES[transport];
  const loaded = (await import(name).catch(ignore)) as
    Record<string, new (error: object) => Error> | undefined;
  return loaded ? Object.assign(new loaded[type]({ status: 'error', ...body }), { cause }) : cause;
}

/** The error to throw in place of `error`. One that a filter of the app names is left as it is. */
export async function translate(
  error: unknown,
  execution: common.ExecutionContext,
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
