import { AsyncResource } from 'node:async_hooks';
import { hasMethods, invalid } from '../support/checks.js';
import {
  aroundTransaction,
  currentTransactionPart,
  type TransactionPart,
} from '../support/transaction.js';

type Wrap = (
  options: unknown,
  work: () => Promise<unknown>,
  ...rest: unknown[]
) => Promise<unknown>;

/** What an adapter's `optionsFactory` returns. Each `wrap` spans one transaction or savepoint. */
interface AdapterOptions {
  wrapWithTransaction: Wrap;
  wrapWithNestedTransaction?: Wrap;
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
    wrapWithTransaction: (options, work, ...rest) =>
      aroundTransaction(
        () => {
          const { transaction } = currentTransactionPart()!;
          let attempt: TransactionPart | undefined;
          // A driver may call back from the context of a pooled connection, and again after a conflict.
          const checked = AsyncResource.bind(async () => {
            if (attempt) attempt.failed = true;
            const result = await aroundTransaction(
              () => ((attempt = currentTransactionPart()), work()),
            );
            transaction.check();
            return result;
          });
          return inner.wrapWithTransaction(options, checked, ...rest);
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
