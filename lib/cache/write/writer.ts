import type { Invalidation } from '../../protocol/ports.js';
import { SerializationError } from '../../support/errors.js';
import {
  ANY_PREFIX,
  isPrefixTag,
  NO_TENANT,
  storedTags,
  tenantOf,
} from '../../node/tenant-names.js';
import { isTrackingTag } from '../../node/tracker.js';
import type { PreparedEntry } from '../entry/entry-builder.js';
import type { WriteResult } from '../entry/types.js';
import type { Tiers } from '../l2/guard.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';

/** Every write takes effect in L1 at once (G2), and is then carried to L2 and the other nodes. */
export class Writer {
  constructor(
    private readonly tiers: Tiers,
    /** Keeps new callers from waiting for loads that began before a `clear`. */
    private readonly withdrawLoads: () => void,
  ) {}

  /** All values are checked before any is stored. */
  set(
    entries: readonly (readonly [string, unknown])[],
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const prepared = entries.map(([key, value]) => this.prepare(key, value, options));
    return resultOf(
      // The old value must go even if the new one cannot take its place.
      prepared.map((one, index) =>
        one ? this.store(one, options) : this.invalidateKey(entries[index][0], 'delete', options),
      ),
    );
  }

  invalidate(
    keys: readonly string[],
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    return resultOf(keys.map((key) => this.invalidateKey(key, mode, options)));
  }

  invalidateTags(
    tags: readonly string[],
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    return resultOf(
      tags.map((tag) => {
        this.tiers.l1.invalidateTag(tag, mode);
        const synced = this.tiers.propagator.invalidateTag(tag, mode, options);
        const { emit } = this.tiers.node.events;
        if (!isPrefixTag(tag)) emit.tagInvalidated?.({ tag, mode });
        else if (tag !== ANY_PREFIX) emit.prefixDeleted?.({ prefix: tag.slice(ANY_PREFIX.length) });
        return synced;
      }),
    );
  }

  /** `prefix` is a tenant's, whose entries all have it as a tag. With `NO_TENANT`, everything goes. */
  clear(prefix: string, l2: boolean, options: ResolvedEntryOptions): Promise<WriteResult> {
    const { l1, propagator } = this.tiers;
    const synced: Promise<boolean>[] = [];
    if (prefix === NO_TENANT) {
      l1.clear();
      this.withdrawLoads();
      if (l2) synced.push(propagator.clear(options));
    } else {
      l1.invalidateTag(prefix, 'delete');
      if (l2) synced.push(propagator.invalidateTag(prefix, 'delete', options));
    }
    const tenant = tenantOf(prefix);
    this.tiers.node.events.emit.clear?.(tenant === undefined ? { l2 } : { l2, tenant });
    return resultOf(synced);
  }

  /**
   * Undefined if the value cannot be stored and the options say not to throw, or its tags
   * cannot be tracked. `allTags` are stored names, and include the options' own.
   */
  prepare(
    key: string,
    value: unknown,
    options: ResolvedEntryOptions,
    allTags = storedTags(key, options.tags),
  ): PreparedEntry | undefined {
    const { node, l1, builder } = this.tiers;
    const { tags, refusal } = node.tracking.finish(allTags, options.tags.some(isTrackingTag));
    if (!tags) {
      node.reportUntracked(key, undefined, refusal);
      return undefined;
    }
    try {
      return builder.build({ key, value, outcome: 'value', options, tags, revision: l1.revision });
    } catch (error) {
      if (options.rethrowSerialization || !(error instanceof SerializationError)) throw error;
      return undefined;
    }
  }

  /** Without `stored`, L2's entry is deleted. */
  store({ entry, stored }: PreparedEntry, options: ResolvedEntryOptions): Promise<boolean> {
    const { key } = entry;
    this.tiers.l1.write(entry, options);
    const synced = this.tiers.propagator.invalidate(key, 'delete', options, stored);
    this.tiers.node.events.emit.set?.({ key });
    return synced;
  }

  private invalidateKey(
    key: string,
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<boolean> {
    this.tiers.l1.invalidate(key, mode);
    const synced = this.tiers.propagator.invalidate(key, mode, options);
    this.tiers.node.events.emit[mode]?.({ key });
    return synced;
  }
}

async function resultOf(writes: Promise<boolean>[]): Promise<WriteResult> {
  return {
    synced: writes.length === 1 ? await writes[0] : !(await Promise.all(writes)).includes(false),
  };
}
