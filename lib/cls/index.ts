/** @module nestjs-hybrid-cache/cls */

import { AsyncResource } from 'node:async_hooks';
import { hasMethods, invalid } from '../support/checks.js';
import { aroundTransaction, TransactionPart, WRAPPED_ADAPTER } from '../scopes/transaction.js';

type Wrap = (
  options: unknown,
  work: () => Promise<unknown>,
  ...rest: unknown[]
) => Promise<unknown>;

/** What an adapter's `optionsFactory` returns. Each `wrap` spans one transaction or savepoint. */
interface AdapterOptions {
  wrapWithTransaction: Wrap;
  wrapWithNestedTransaction?: Wrap;
  [WRAPPED_ADAPTER]?: true;
}

/**
 * Wraps an adapter of @nestjs-cls/transactional, so that each of its transactions runs inside
 * `aroundTransaction`.
 *
 * ```ts
 * new ClsPluginTransactional({ adapter: withCacheTransactions(new TransactionalAdapterPrisma({ … })) });
 * ```
 */
export function withCacheTransactions<
  Adapter extends { optionsFactory: (...args: never[]) => object },
>(adapter: Adapter): Adapter {
  if (!hasMethods(adapter, 'optionsFactory'))
    throw invalid('adapter', 'an adapter of @nestjs-cls/transactional, made with `new`', adapter);
  const optionsFactory = (...args: never[]): AdapterOptions =>
    aroundEach(adapter.optionsFactory(...args) as AdapterOptions);
  return new Proxy(adapter, {
    get(target, name) {
      if (name === 'optionsFactory') return optionsFactory;
      const value: unknown = Reflect.get(target, name);
      // The adapter's own methods may use its #private fields.
      return typeof value === 'function' && !Object.hasOwn(target, name)
        ? value.bind(target)
        : value;
    },
  });
}

function aroundEach(inner: AdapterOptions): AdapterOptions {
  const wrapped: AdapterOptions = {
    ...inner,
    [WRAPPED_ADAPTER]: true,
    wrapWithTransaction: (options, work, ...rest) =>
      aroundTransaction(
        () => {
          const whole = TransactionPart.current()!;
          const { transaction } = whole;
          let attempt: TransactionPart | undefined;
          // A driver may call back again after a conflict.
          const checked = async (): Promise<unknown> => {
            if (attempt) attempt.failed = true;
            const result = await aroundTransaction(
              () => ((attempt = TransactionPart.current()), work()),
            );
            transaction.check();
            return result;
          };
          // It may do so from the context of a pooled connection. Otherwise the context is left as
          // it is, since that is where some drivers keep their transaction.
          const restored = AsyncResource.bind(checked);
          const callBack = (): Promise<unknown> =>
            TransactionPart.current() === whole ? checked() : restored();
          return inner.wrapWithTransaction(options, callBack, ...rest);
        },
        { join: false },
      ),
  };
  if (inner.wrapWithNestedTransaction) {
    wrapped.wrapWithNestedTransaction = (...args) =>
      aroundTransaction(() => inner.wrapWithNestedTransaction!(...args));
  }
  return wrapped;
}
