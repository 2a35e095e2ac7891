import type { Runtime } from '../../runtime/runtime.js';
import { ignore } from '../../support/errors.js';
import { digest } from '../../support/ids.js';
import { encodeArguments } from '../../values/argument-key.js';
import { DEFAULT_NAME, type CacheRegistry } from '../core/registry.js';
import { Bypass } from './bypass.js';

/**
 * What the default cache's tenant adds to a derived key in a named cache that has no `tenant`, since
 * a method reads the same tenant's rows whichever cache it uses. Empty if that is nothing.
 */
export function tenantPart(runtime: Runtime, registry: CacheRegistry): string {
  if (runtime.hasTenants || runtime.cache.defaults.tenant !== undefined) return '';
  const tenant = registry.find(DEFAULT_NAME)?.engine.tenants.current;
  return tenant === undefined ? '' : digest(`tenant ${tenant}`);
}

/**
 * What the cache's `keyContext` adds to a derived key, or else the default cache's, since a method reads
 * the same context whichever cache it uses. Empty if that is nothing. Throws `Bypass`.
 */
export function contextPart(runtime: Runtime, registry: CacheRegistry): string {
  const keyContext = runtime.keyContext ?? registry.find(DEFAULT_NAME)?.keyContext;
  if (keyContext === undefined) return '';
  let context: unknown;
  try {
    context = keyContext();
    return context === undefined
      ? ''
      : digest(encodeArguments([context], runtime.types, () => 'sorted'));
  } catch {
    if (context instanceof Promise) context.catch(ignore);
    throw new Bypass(
      'context',
      '`keyContext` threw, or gave something that is not plain data',
      'Return an id or a small object at once, and `undefined` where there is no context.',
    );
  }
}
