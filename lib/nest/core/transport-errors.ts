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
import { enhancersOf, metadata, NestKey } from './metadata.js';
import { isHttp, setHeader, type HttpResponse } from './response.js';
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
      message: error.clientMessage,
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

/** What is used of @nestjs/websockets and @nestjs/microservices. */
interface TransportPackage {
  WsException?: new (error: object) => Error;
  RpcException?: new (error: object) => Error;
  BaseWsExceptionFilter?: new () => common.ExceptionFilter;
}

const PACKAGES = { ws: '@nestjs/websockets', rpc: '@nestjs/microservices' };
const loaded: Partial<Record<Transport, TransportPackage>> = {};

/** A filter cannot wait for an import, so this comes first. An app with the transport has its package. */
export async function loadTransport(transport: Transport): Promise<void> {
  // The name is not a literal, so bundlers leave it.
  if (transport === 'ws' || transport === 'rpc')
    loaded[transport] ??= (await import(PACKAGES[transport]).catch(ignore)) as
      TransportPackage | undefined;
}

/** The kind of error that the transport passes on to its client. `cause` if there is none. */
export function toTransportError(transport: Transport, body: ErrorBody, cause: unknown): unknown {
  if (transport === 'http') return toHttpException(body, cause);
  if (transport === 'graphql') return toGraphqlError(body, cause);
  const Exception = loaded[transport]?.[transport === 'ws' ? 'WsException' : 'RpcException'];
  return Exception ? Object.assign(new Exception({ status: 'error', ...body }), { cause }) : cause;
}

export function sendToSocket(body: ErrorBody, cause: unknown, host: common.ArgumentsHost): unknown {
  const Filter = loaded.ws?.BaseWsExceptionFilter;
  if (Filter) return new Filter().catch(toTransportError('ws', body, cause), host);
  // In a bundle the package cannot be imported.
  return host
    .getArgByIndex<{ emit(event: string, data: object): unknown }>(0)
    .emit('exception', { status: 'error', ...body });
}

/** Marks the filters and the interceptor that the module adds, and the classes that stand for its filters and guards. */
export const OWN_ENHANCER = Symbol('HybridCache enhancer');

/** The app's own among these. */
export function withoutOwn(filters: readonly object[]): object[] {
  return filters.filter((filter) => !(OWN_ENHANCER in filter));
}

/** The classes in the filter's `@Catch`. With none, it takes everything. */
export function caughtBy(filter: object): (abstract new () => object)[] {
  return (
    metadata(NestKey.caughtErrors, typeof filter === 'function' ? filter : filter.constructor) ?? []
  );
}

/** Whether the filter asks for this error by its class, and does not just take all. */
export function namesError(filter: object, error: unknown): boolean {
  return caughtBy(filter).some((type) => type !== Error && error instanceof type);
}

/** The error for a guard or an interceptor to throw in place of `error`. One that a filter of the app names is left as it is. */
export async function translate(
  error: unknown,
  execution: common.ExecutionContext,
  config: ApplicationConfig | undefined,
): Promise<unknown> {
  const body = bodyOf(error);
  if (!body) return error;
  const transport = execution.getType<Transport>();
  if (isHttp(execution)) setRetryAfter(body, execution.getArgByIndex<HttpResponse>(1));
  const local = enhancersOf(NestKey.filters, execution.getClass(), execution.getHandler());
  const perRequest = config?.getGlobalRequestFilters().map(({ metatype }) => metatype ?? {}) ?? [];
  const filters = withoutOwn([...(config?.getGlobalFilters() ?? []), ...perRequest, ...local]);
  if (filters.some((filter) => namesError(filter, error))) return error;
  await loadTransport(transport);
  return toTransportError(transport, body, error);
}
