import { invalid } from '../../support/checks.js';
import { NO_TENANT, prefixOf, storedName, tenantPrefix } from '../../support/tenant-names.js';
import type { ResolvedEntryOptions } from './resolved-options.js';

type WithTenant = Pick<ResolvedEntryOptions, 'tenant'>;

/** The prefix of the names of the tenant that an option, or the module's function, has named. */
export function toTenantPrefix(value: unknown, name: string): string {
  if (value === false) return NO_TENANT;
  if (typeof value === 'string') return tenantPrefix(value);
  if (typeof value === 'bigint' || Number.isFinite(value))
    return tenantPrefix(`${value as number}`);
  const expected =
    value instanceof Promise
      ? 'a string or a number that is known at once, with no `async`'
      : 'a string or a number';
  throw invalid(name, expected, value);
}

/** Says whose keys and tags a call uses. */
export class Tenants {
  /** False while every key is stored as it was given, so that a hit need not look at its key. */
  areInUse: boolean;

  /** `ask` is the module's `tenant` option. */
  constructor(private readonly ask: (() => unknown) | undefined) {
    this.areInUse = ask !== undefined;
  }

  get hasFunction(): boolean {
    return this.ask !== undefined;
  }

  storedName(name: string, options: WithTenant): string {
    const stored = storedName(this.prefixFor(options), name);
    if (stored !== name) this.areInUse = true;
    return stored;
  }

  /** The module's tenant now, as a `tenant` option. Undefined if there is none, or its function throws. */
  get current(): string | number | undefined {
    try {
      return (this.ask?.() ?? undefined) as string | number | undefined;
    } catch {
      return undefined;
    }
  }

  /** Whether a call with these options would still get this stored key. */
  stillOwns(stored: string, options: WithTenant): boolean {
    if (options.tenant !== undefined || this.ask === undefined) return true;
    try {
      return this.prefixFor(options) === prefixOf(stored);
    } catch {
      return false;
    }
  }

  prefixFor({ tenant }: WithTenant): string {
    if (tenant !== undefined) return tenant;
    const { ask } = this;
    return ask === undefined ? NO_TENANT : toTenantPrefix(ask() ?? false, 'tenant()');
  }
}
