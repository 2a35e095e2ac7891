import type { ComingWrite, NodeContext } from '../../node/context.js';
import type { BypassReason } from '../../node/events.js';
import { Scope, type ScopedRead } from '../../scopes/scope.js';
import { givenName, storedName } from '../../node/tenant-names.js';
import { isTrackingTag } from '../../node/tracker.js';
import { asStored } from '../../node/tracking.js';

/** What a method will evict or put when it ends, in the user's own names. */
export interface Declaration {
  readonly keys: readonly string[];
  readonly tags: readonly string[];
  readonly all: boolean;
  /** True if the method's result will name more keys or tags. */
  readonly isPartial: boolean;
}

/**
 * Keeps a running method from being served the entries that it is about to evict or put. It may
 * have changed their rows already, so they may be outdated.
 */
export class DeclaredWrites extends Scope implements ComingWrite {
  private readonly keys: ReadonlySet<string>;
  private readonly tags: ReadonlySet<string>;

  /** `tenantPrefix` is asked at each read, because the method may set the tenant itself. */
  constructor(
    protected readonly cache: NodeContext,
    private readonly declaration: Declaration,
    private readonly tenantPrefix: () => string,
  ) {
    super();
    this.keys = new Set(declaration.keys);
    this.tags = new Set(declaration.tags.map(asStored));
  }

  /** Of any tenant, since only the method's own call chain can tell which. */
  mayReach(key: string, tags: readonly string[]): boolean {
    const { all, isPartial } = this.declaration;
    const hasTag = tags.some((tag) => this.tags.has(givenName(asStored(tag))));
    return all || isPartial || hasTag || this.keys.has(givenName(key));
  }

  override concerns(): boolean {
    return true;
  }

  override bypass(read: ScopedRead, tags: readonly string[]): BypassReason | undefined {
    const isUnknown = this.declaration.isPartial && read.cache === this.cache;
    return isUnknown || this.hides(read, tags) ? 'write' : undefined;
  }

  override hides({ cache, key }: ScopedRead, tags: readonly string[]): boolean {
    if (cache !== this.cache) return false;
    const prefix = this.tenantPrefix();
    // A tenant's prefix is also a tag, which entries of other tenants may have inherited.
    if (this.declaration.all) return key.startsWith(prefix) || tags.includes(prefix);
    const isAmong = (names: ReadonlySet<string>, stored: string): boolean => {
      const given = givenName(stored);
      return names.has(given) && storedName(prefix, given) === stored;
    };
    const isDeclared = (tag: string): boolean =>
      isTrackingTag(tag) ? this.tags.has(asStored(tag)) : isAmong(this.tags, tag);
    return isAmong(this.keys, key) || tags.some(isDeclared);
  }
}
