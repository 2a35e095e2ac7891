import type { EntryOptions } from '../../cache/options/entry-options.js';
import { toTenantPrefix } from '../../cache/options/tenants.js';
import { fromArguments, labelErrors } from '../core/methods/middleware.js';
import type { Invocation, MethodMiddleware } from '../core/types.js';

type Tenant = EntryOptions['tenant'];

/** A decorator's `tenant`, unless it is a function of the arguments. */
export function fixedTenant(option: unknown): Tenant {
  return typeof option === 'function' ? undefined : (option as Tenant);
}

/** The tenant of one call. Undefined leaves it to the module's `tenant`. Throws if it is no id. */
export function tenantOfCall(
  option: unknown,
  invocation: Invocation,
  { decorator }: MethodMiddleware,
): Tenant {
  if (typeof option !== 'function') return option as Tenant;
  const tenant = fromArguments(option, invocation) ?? undefined;
  if (tenant !== undefined)
    labelErrors(invocation.method, decorator, () => toTenantPrefix(tenant, 'the result of tenant'));
  return tenant as Tenant;
}
