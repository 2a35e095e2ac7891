import type { Invalidation } from '../../protocol/ports.js';
import { SerializationError } from '../../support/errors.js';
import type { Draft } from '../entry/drafts.js';
import type { CacheParts } from '../parts.js';
import { writesL2, type Policy } from '../options/policy.js';
import type { WriteResult } from '../entry/types.js';

/** Every write takes effect in L1 at once, and is then carried to L2 and the other nodes. */
export class Writer {
  constructor(private readonly parts: CacheParts) {}

  /** All values are checked before any is stored. */
  set(entries: readonly (readonly [string, unknown])[], policy: Policy): Promise<WriteResult> {
    const { local, fences, propagator, node } = this.parts;
    const drafts = entries.map(([key, value]) => this.draft(key, value, policy));
    return outcomeOf(
      drafts.map((draft, index) => {
        const [key] = entries[index];
        // The old value must go even if the new one cannot take its place.
        if (!draft) return this.invalidateKey(key, 'delete', policy);
        fences.overtake(key, true);
        local.admit(draft.entry, policy);
        const synced = propagator.key(key, 'delete', policy, draft.stored);
        node.events.emit.set?.({ key });
        return synced;
      }),
    );
  }

  invalidate(keys: readonly string[], mode: Invalidation, policy: Policy): Promise<WriteResult> {
    return outcomeOf(keys.map((key) => this.invalidateKey(key, mode, policy)));
  }

  invalidateTags(
    tags: readonly string[],
    mode: Invalidation,
    policy: Policy,
  ): Promise<WriteResult> {
    const { local, propagator, node } = this.parts;
    return outcomeOf(
      tags.map((tag) => {
        local.invalidateTag(tag, mode);
        const synced = propagator.tag(tag, mode, policy);
        node.events.emit.tagInvalidated?.({ tag, mode });
        return synced;
      }),
    );
  }

  clear(l2: boolean, policy: Policy): Promise<WriteResult> {
    const { local, loads, propagator, node } = this.parts;
    local.clear(true);
    for (const load of loads.all()) load.withdraw();
    const synced = l2 ? [propagator.clear(policy, true)] : [];
    node.events.emit.clear?.({ l2 });
    return outcomeOf(synced);
  }

  /** Undefined if the value cannot be stored and the options say not to throw. */
  draft(key: string, value: unknown, policy: Policy): Draft | undefined {
    const { drafts, shared, local } = this.parts;
    const forL2 = shared !== undefined && writesL2(policy);
    try {
      return drafts.create({
        key,
        value,
        outcome: 'value',
        policy,
        forL2,
        stamp: local.revision,
        loadTime: 0,
      });
    } catch (error) {
      if (policy.rethrowSerialization || !(error instanceof SerializationError)) throw error;
      return undefined;
    }
  }

  private invalidateKey(key: string, mode: Invalidation, policy: Policy): Promise<boolean> {
    const { local, propagator, node } = this.parts;
    local.invalidate(key, mode, true);
    const synced = propagator.key(key, mode, policy);
    node.events.emit[mode]?.({ key });
    return synced;
  }
}

async function outcomeOf(writes: Promise<boolean>[]): Promise<WriteResult> {
  return {
    synced: writes.length === 1 ? await writes[0] : !(await Promise.all(writes)).includes(false),
  };
}
