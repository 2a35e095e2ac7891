import { ignore } from '../../support/errors.js';
import type { ReadResult, Entry } from '../entry/entry.js';
import type { Watch } from '../l1/fences.js';
import type { CacheParts } from '../parts.js';
import { readsL1, readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Lookup } from '../l2/l2-tier.js';

/** For this long after L2 was asked, it is not asked again about a suspect fallback. */
const RECENT = 1500;

/** The old entry that a flight's callers can fall back on. It is never one that was deleted. */
export class Fallback {
  /** What L2 last gave, for when L1 does not keep it. */
  private fromL2: Entry | undefined;
  private lookedAt = -Infinity;
  private changes = 0;
  private rechecking: Promise<void> | undefined;

  constructor(
    private readonly parts: CacheParts,
    private readonly watch: Watch,
    private readonly options: ResolvedEntryOptions,
  ) {}

  looked(found: Lookup | undefined, watch = this.watch): void {
    this.lookedAt = this.parts.node.clock.now();
    this.fromL2 = watch.intact ? found?.entry : undefined;
    this.changes = this.watch.fence.changes;
  }

  get isRecent(): boolean {
    return this.parts.node.clock.now() - this.lookedAt < RECENT;
  }

  /** By what this node knows now. */
  held(options: ResolvedEntryOptions): ReadResult | undefined {
    const { l1, node } = this.parts;
    const inL1 = readsL1(options) ? l1.find(this.watch.key) : undefined;
    const entry = inL1 ?? this.stillFromL2();
    if (!entry || entry.isError) return undefined;
    return {
      entry,
      source: entry === this.fromL2 ? 'l2' : 'l1',
      stale: node.clock.now() >= entry.staleAt,
    };
  }

  /** As `held`, but asks L2 again if a delete may have gone unheard during a long load. */
  async confirmed(options: ResolvedEntryOptions): Promise<ReadResult | undefined> {
    const { l1, node, shared, fences } = this.parts;
    const held = this.held(options);
    const doubtful = held && !this.isRecent && l1.isSuspect(held.entry, node.clock.now());
    if (!shared || !readsL2(options) || !doubtful) return held;
    this.rechecking ??= (async (): Promise<void> => {
      const watch = fences.watch(this.watch.key);
      const found = await shared.look(watch, options, true).catch(ignore);
      this.looked(found, watch);
      watch.close();
      this.rechecking = undefined;
    })();
    await this.rechecking;
    return this.held(options);
  }

  /** Keeps the next hits on the old entry from trying the factory again at once. */
  noteFailure(error: unknown, recoverable: boolean): void {
    const entry = this.held(this.options)?.entry;
    if (entry)
      this.parts.backoff.start(
        entry,
        this.options,
        recoverable && isFailSafeError(this.options, error),
      );
  }

  private stillFromL2(): Entry | undefined {
    const entry = this.fromL2;
    if (!entry || this.changes !== this.watch.fence.changes) return undefined;
    const now = this.parts.node.clock.now();
    const verdict = this.parts.l1.tags.invalidationSince(entry.tags, entry.revision);
    if (verdict === 'expire') entry.expire(now);
    return verdict === 'delete' || now >= entry.keepUntil ? undefined : entry;
  }
}

/** A filter that throws has not accepted the error. */
export function isFailSafeError({ failSafe }: ResolvedEntryOptions, error: unknown): boolean {
  try {
    return failSafe.enabled && failSafe.when(error);
  } catch {
    return false;
  }
}
