import type { Bypass } from '../../support/bypass.js';
import { givenName, storedName } from '../../support/tenant-names.js';

/** What a method will evict or put when it ends, in the user's own names. */
export interface Declaration {
  readonly keys: readonly string[];
  readonly tags: readonly string[];
  readonly all: boolean;
  /** Its result will name more. */
  readonly isPartial: boolean;
}

/**
 * Keeps a running method from being served the entries that it is about to evict or put. It may
 * have changed their rows already, so they may be outdated.
 */
export class DeclaredWrites implements Bypass {
  private readonly keys: ReadonlySet<string>;
  private readonly tags: ReadonlySet<string>;

  /** `tenantPrefix` is asked at each read, because the method may set the tenant itself. */
  constructor(
    private readonly cache: object,
    private readonly declaration: Declaration,
    private readonly tenantPrefix: () => string,
  ) {
    this.keys = new Set(declaration.keys);
    this.tags = new Set(declaration.tags);
  }

  reloads(cache: object, key: string, tags: readonly string[]): boolean {
    return (this.declaration.isPartial && cache === this.cache) || this.hides(cache, key, tags);
  }

  hides(cache: object, key: string, tags: readonly string[]): boolean {
    if (cache !== this.cache) return false;
    const prefix = this.tenantPrefix();
    if (this.declaration.all) return key.startsWith(prefix);
    const isAmong = (names: ReadonlySet<string>, stored: string): boolean => {
      const given = givenName(stored);
      return names.has(given) && storedName(prefix, given) === stored;
    };
    return isAmong(this.keys, key) || tags.some((tag) => isAmong(this.tags, tag));
  }
}
