import { BoundedMap } from '../../support/bounded-map.js';
import type { Log } from '../../support/log.js';
import { openScopes } from '../../scopes/scope.js';
import { givenName, NO_TENANT, prefixOf } from '../../node/tenant-names.js';

/** For each key or tag, a method that has cached it for no tenant, and one that has for some. */
type Readers = [withNone?: string, withTenant?: string];

const MAX_NAMES = 5000;

/** Notices a write that misses its entries, because one of the two has a tenant and the other has none. */
export class TenantMixUps {
  private readonly readers = new BoundedMap<string, Readers>(MAX_NAMES);
  private readonly reported = new Set<string>();

  constructor(private readonly log: Log) {}

  /** `key` is a stored name, and `tags` are the user's. */
  noteRead(key: string, tags: readonly string[], label: string): void {
    const side = Number(prefixOf(key) !== NO_TENANT);
    for (const name of [`key ${givenName(key)}`, ...tags.map((tag) => `tag ${tag}`)]) {
      const readers = this.readers.get(name) ?? [];
      if (readers[side] === undefined)
        this.readers.set(name, Object.assign(readers, { [side]: label }));
    }
  }

  noteWrite(what: 'key' | 'tag', stored: string): void {
    const side = Number(prefixOf(stored) !== NO_TENANT);
    const readers = this.readers.get(`${what} ${givenName(stored)}`);
    const missed = readers?.[side] === undefined ? readers?.[1 - side] : undefined;
    if (missed === undefined || this.reported.has(missed)) return;
    this.reported.add(missed);
    const writer = openScopes().find(({ label }) => label)?.label ?? 'a write';
    const [has, had] = side ? ['a tenant', 'none'] : ['no tenant', 'one'];
    this.log.warn(
      `${writer} has ${has}, and so does not reach the ${what} that ${missed} has cached with ${had}. ` +
        'Give both the same `tenant`, which is `false` for data that all tenants share.',
    );
  }
}
