import type { Invalidation } from '../../protocol/ports.js';
import { SerializationError } from '../../support/errors.js';
import type { PreparedEntry } from '../entry/entry-builder.js';
import type { CacheParts } from '../parts.js';
import { writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { WriteResult } from '../entry/types.js';

/** Every write takes effect in L1 at once, and is then carried to L2 and the other nodes. */
export class Writer {
  constructor(private readonly parts: CacheParts) {}

  /** All values are checked before any is stored. */
  set(
    entries: readonly (readonly [string, unknown])[],
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const { l1, fences, propagator, node } = this.parts;
    const builder = entries.map(([key, value]) => this.prepared(key, value, options));
    return outcomeOf(
      builder.map((prepared, index) => {
        const [key] = entries[index];
        // The old value must go even if the new one cannot take its place.
        if (!prepared) return this.invalidateKey(key, 'delete', options);
        fences.supersede(key, true);
        l1.admit(prepared.entry, options);
        const synced = propagator.key(key, 'delete', options, prepared.stored);
        node.events.emit.set?.({ key });
        return synced;
      }),
    );
  }

  invalidate(
    keys: readonly string[],
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    return outcomeOf(keys.map((key) => this.invalidateKey(key, mode, options)));
  }

  invalidateTags(
    tags: readonly string[],
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<WriteResult> {
    const { l1, propagator, node } = this.parts;
    return outcomeOf(
      tags.map((tag) => {
        l1.invalidateTag(tag, mode);
        const synced = propagator.tag(tag, mode, options);
        node.events.emit.tagInvalidated?.({ tag, mode });
        return synced;
      }),
    );
  }

  clear(l2: boolean, options: ResolvedEntryOptions): Promise<WriteResult> {
    const { l1, loads, propagator, node } = this.parts;
    l1.clear(true);
    for (const load of loads.all()) load.withdraw();
    const synced = l2 ? [propagator.clear(options, true)] : [];
    node.events.emit.clear?.({ l2 });
    return outcomeOf(synced);
  }

  /** Undefined if the value cannot be stored and the options say not to throw. */
  prepared(key: string, value: unknown, options: ResolvedEntryOptions): PreparedEntry | undefined {
    const { builder, shared, l1 } = this.parts;
    const forL2 = shared !== undefined && writesL2(options);
    try {
      return builder.build({
        key,
        value,
        outcome: 'value',
        options,
        forL2,
        revision: l1.revision,
        loadTime: 0,
      });
    } catch (error) {
      if (options.rethrowSerialization || !(error instanceof SerializationError)) throw error;
      return undefined;
    }
  }

  private invalidateKey(
    key: string,
    mode: Invalidation,
    options: ResolvedEntryOptions,
  ): Promise<boolean> {
    const { l1, propagator, node } = this.parts;
    l1.invalidate(key, mode, true);
    const synced = propagator.key(key, mode, options);
    node.events.emit[mode]?.({ key });
    return synced;
  }
}

async function outcomeOf(writes: Promise<boolean>[]): Promise<WriteResult> {
  return {
    synced: writes.length === 1 ? await writes[0] : !(await Promise.all(writes)).includes(false),
  };
}
