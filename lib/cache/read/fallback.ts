import { ignore } from '../../support/errors.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import type { Watch } from '../l1/fences.js';
import type { Lookup } from '../l2/l2-tier.js';
import { readsL1, readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { ReadParts } from './parts.js';

/** For this long after L2 was read, it is not read again about a suspect fallback. */
const RECENT = 1500;

/** The old entry that a flight's callers can fall back on. It is never one that was deleted (G8). */
export class Fallback {
  /** What L2 last gave, for when L1 does not keep it. */
  private fromL2: Entry | undefined;
  private readAt = -Infinity;
  private changes = 0;
  private rechecking: Promise<unknown> | undefined;

  constructor(
    private readonly parts: ReadParts,
    private readonly watch: Watch,
  ) {}

  noteLookup(found: Lookup | undefined, watch = this.watch): void {
    this.readAt = this.parts.node.clock.now();
    this.fromL2 = watch.isUnchanged ? found?.entry : undefined;
    this.changes = this.watch.fence.changes;
  }

  /** The fallback, by what this node knows now. */
  held(options: ResolvedEntryOptions): ReadResult | undefined {
    const inL1 = readsL1(options) ? this.parts.l1.find(this.watch.key, options) : undefined;
    const entry = inL1 ?? this.stillFromL2();
    if (!entry || entry.isError) return undefined;
    const source = entry === this.fromL2 ? 'l2' : 'l1';
    return { entry, source, stale: this.parts.node.clock.now() >= entry.staleAt };
  }

  /** Whether L2 can be asked about it, and should be: a delete may have gone unheard. */
  needsRecheck(entry: Entry): boolean {
    return this.parts.l2?.isAvailable(entry.key) === true && this.isDoubtful(entry);
  }

  /** As `held`, but reads L2 again if a delete may have gone unheard during a long load. */
  async confirmed(options: ResolvedEntryOptions): Promise<ReadResult | undefined> {
    const held = this.held(options);
    if (!this.parts.l2 || !readsL2(options) || !held || !this.isDoubtful(held.entry)) return held;
    await (this.rechecking ??= this.readAgain(options).finally(
      () => (this.rechecking = undefined),
    ));
    return this.held(options);
  }

  /** What L2 holds now. Undefined if it does not answer. */
  async readAgain(options: ResolvedEntryOptions): Promise<Lookup | undefined> {
    const watch = this.parts.l1.watch(this.watch.key);
    const found = await this.parts.l2!.read(watch, options).catch(ignore);
    this.noteLookup(found, watch);
    watch.close();
    return found;
  }

  private isDoubtful(entry: Entry): boolean {
    const now = this.parts.node.clock.now();
    return now - this.readAt >= RECENT && this.parts.l1.isSuspect(entry, now);
  }

  private stillFromL2(): Entry | undefined {
    const entry = this.fromL2;
    if (!entry || this.changes !== this.watch.fence.changes) return undefined;
    const now = this.parts.node.clock.now();
    const invalidation = this.parts.l1.invalidationSince(entry, entry.revision);
    if (invalidation === 'expire') entry.expire(now);
    return invalidation === 'delete' || now >= entry.keepUntil ? undefined : entry;
  }
}
