import { Catch, type ArgumentsHost, type ExceptionFilter, type Type } from '@nestjs/common';
import {
  BaseExceptionFilter,
  ContextIdFactory,
  ModuleRef,
  type ModulesContainer,
} from '@nestjs/core';
import { from, isObservable, mergeMap, of, throwError } from 'rxjs';
import { hasMethods } from '../support/checks.js';
import {
  FactoryTimeoutError,
  ignore,
  LockLostError,
  LockTimeoutError,
  RateLimitExceededError,
  StoreUnavailableError,
} from '../support/errors.js';
import { enhancersOf, NestKey } from './core/metadata.js';
import type { CacheRegistry } from './core/registry.js';
import { isHttp, type HttpResponse } from './core/response.js';
import {
  bodyOf,
  caughtBy,
  namesError,
  OWN_ENHANCER,
  sendToSocket,
  setRetryAfter,
  toHttpException,
  toTransportError,
  withoutOwn,
} from './core/transport-errors.js';
import type { Transport } from './core/types.js';

export type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;
type Wrapper = NonNullable<ReturnType<NestModule['injectables']['get']>>;

/** One of the app's filters. One that is made for each request has no instance here. */
interface AppFilter {
  readonly declared: object;
  readonly wrapper: Wrapper | undefined;
  readonly isGlobal?: true;
}

/** Answers one of our errors as the transport's own. As a global filter it comes after the app's. */
@Catch(
  RateLimitExceededError,
  LockTimeoutError,
  LockLostError,
  StoreUnavailableError,
  FactoryTimeoutError,
)
export class ErrorFilter implements ExceptionFilter {
  readonly [OWN_ENHANCER] = true;

  constructor(protected readonly registry: CacheRegistry) {}

  catch(error: unknown, host: ArgumentsHost): unknown {
    const body = bodyOf(error)!;
    const transport = host.getType<Transport>();
    if (transport === 'graphql') return toTransportError(transport, body, error);
    if (transport === 'rpc') return throwError(() => ({ status: 'error', ...body }));
    if (transport === 'ws') return sendToSocket(body, error, host);
    if (!isHttp(host)) throw error;
    setRetryAfter(body, host.getArgByIndex<HttpResponse>(1));
    return new BaseExceptionFilter(this.registry.adapters.httpAdapter).catch(
      toHttpException(body, error),
      host,
    );
  }
}

/**
 * Comes before the app's filters on one class or method, so that a filter which takes everything
 * gets a 429 and not an unknown error. Nest runs only one filter, so this one calls the app's.
 */
export class HandlerErrorFilter extends ErrorFilter {
  constructor(
    registry: CacheRegistry,
    private readonly module: NestModule,
    /** The class, and perhaps one of its methods. */
    private readonly holders: readonly object[],
  ) {
    super(registry);
  }

  override catch(error: unknown, host: ArgumentsHost): unknown {
    const body = bodyOf(error)!;
    const transport = host.getType<Transport>();
    const http = isHttp(host);
    if (http) setRetryAfter(body, host.getArgByIndex<HttpResponse>(1));
    const filters = this.filtersFor(transport);
    const isNamed = filters.some(
      ({ declared, isGlobal }) => !(isGlobal && transport === 'rpc') && namesError(declared, error),
    );
    const thrown =
      isNamed || (transport === 'http' && !http) ? error : toTransportError(transport, body, error);
    const chosen = filters.findLast(({ declared }) => {
      const types = caughtBy(declared);
      return types.length === 0 || types.some((type) => thrown instanceof type);
    });
    const answerWith = (filter: ExceptionFilter | undefined): unknown => {
      const result: unknown = filter?.catch(thrown, host);
      // There, a filter that returns nothing has not dealt with the error.
      const isUnanswered =
        !filter || (result === undefined && (transport === 'graphql' || transport === 'rpc'));
      return isUnanswered ? super.catch(error, host) : result;
    };
    const filter = chosen && this.instanceOf(chosen, host);
    if (!(filter instanceof Promise)) return answerWith(filter);
    const answered = filter.catch(ignore).then(answerWith);
    return transport === 'rpc'
      ? from(answered).pipe(mergeMap((result) => (isObservable(result) ? result : of(result))))
      : answered;
  }

  /** A filter that is made for each request, or for each class, is made here as Nest would make it. */
  private instanceOf(
    { declared, wrapper }: AppFilter,
    host: ArgumentsHost,
  ): ExceptionFilter | Promise<ExceptionFilter> | undefined {
    if (!wrapper) return hasMethods(declared, 'catch') ? (declared as ExceptionFilter) : undefined;
    if (wrapper.isDependencyTreeStatic() && !wrapper.isTransient)
      return wrapper.instance as ExceptionFilter;
    const transport = host.getType<Transport>();
    const [first, context, third] = host.getArgs<object[]>();
    const request =
      transport === 'rpc'
        ? { data: first, context, getData: () => first, getContext: () => context }
        : transport === 'graphql'
          ? third
          : first;
    const contextId = ContextIdFactory.getByRequest(request);
    const moduleRef = (wrapper.host ?? this.module).getProviderByKey<ModuleRef>(ModuleRef).instance;
    moduleRef.registerRequestByContextId(request, contextId);
    return moduleRef.create(wrapper.metatype as Type<ExceptionFilter>, contextId);
  }

  /** The last one that takes an error gets it. */
  private filtersFor(transport: Transport): AppFilter[] {
    const local = withoutOwn(enhancersOf(NestKey.filters, ...this.holders)).map((declared) => ({
      declared,
      wrapper:
        typeof declared === 'function' ? this.module.injectables.get(declared as Type) : undefined,
    }));
    if (transport === 'ws') return local;
    const { config, adapters } = this.registry;
    const global = [
      ...withoutOwn(config.getGlobalFilters()).map((declared) => ({
        declared,
        wrapper: undefined,
      })),
      ...config
        .getGlobalRequestFilters()
        .map((wrapper) => ({ declared: wrapper.metatype ?? {}, wrapper })),
    ].map((filter): AppFilter => ({ ...filter, isGlobal: true }));
    // A hybrid app's microservice may not have the global filters, and one that takes everything may know only HTTP.
    const isHybrid = transport === 'rpc' && Boolean(adapters.httpAdapter);
    const catchesSomeTypes = ({ declared }: AppFilter): boolean =>
      caughtBy(declared).some((type) => type !== Error);
    return [...(isHybrid ? global.filter(catchesSomeTypes) : global), ...local];
  }
}
