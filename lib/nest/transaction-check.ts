import { hasMethods } from '../support/checks.js';
import { WRAPPED_ADAPTER } from '../support/transaction.js';
import type { CacheRegistry } from './core/registry.js';
import type { AppPart } from './enhancer-checks.js';

/** Transactions of @nestjs-cls/transactional that the cache cannot see give wrong results, and no error. */
export function warnOfUnseenTransactions(parts: readonly AppPart[], registry: CacheRegistry): void {
  const isUnseen = ({ type, instance }: AppPart): boolean => {
    if (type.name !== 'TransactionHost') return false;
    const { _options: options } = Object(instance) as { _options?: object };
    return hasMethods(options, 'wrapWithTransaction') && !(WRAPPED_ADAPTER in options!);
  };
  if (!parts.some(isUnseen)) return;
  registry
    .all()[0]
    ?.log.warn(
      'an adapter of @nestjs-cls/transactional is not wrapped, so the cache can keep rows that are rolled back, and locks ' +
        'end before the commit. Pass it through `withCacheTransactions` from nestjs-hybrid-cache/cls.',
    );
}
