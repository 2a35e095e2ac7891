import { invalid } from '../../support/checks.js';
import type { Log } from '../../support/log.js';
import { NO_TENANT, prefixOf, storedName, tenantPrefix } from '../../node/tenant-names.js';
import type { ResolvedEntryOptions } from './resolved-options.js';
import { TenantMixUps } from './tenant-mix-ups.js';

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
  /** Undefined unless the module has a `tenant` function. */
  readonly mixUps: TenantMixUps | undefined;

  /** `ask` is the module's `tenant` option. */
  constructor(
    readonly ask: (() => unknown) | undefined,
    log: Log,
  ) {
    this.areInUse = ask !== undefined;
    this.mixUps = ask && new TenantMixUps(log);
  }

  storedName(name: string, options: WithTenant): string {
    const stored = storedName(this.prefixFor(options), name);
    if (stored !== name) this.areInUse = true;
    return stored;
  }

  /** Is shown the stored names of a write. One that says `tenant: false` is taken at its word. */
  noteWrite(what: 'key' | 'tag', names: readonly string[], of: WithTenant): void {
    if (this.mixUps && of.tenant !== NO_TENANT)
      for (const name of names) this.mixUps.noteWrite(what, name);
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
