import { ignore } from '../../support/errors.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import { Watch } from '../l1/fences.js';
import type { Guard, Tiers } from '../l2/guard.js';
import type { Lookup } from '../l2/l2-tier.js';
import { readsL1, readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';

/** For this long after L2 was read, it is not read again about a suspect fallback. */
const RECENT = 1500;

/** The old entry that a flight's callers can fall back on. It is never one that was deleted (G8). */
export class Fallback {
  /** What L2 said last. */
  found: Lookup | undefined;
  /** The fence's count of changes when L2 was asked. Its entry, which L1 may not keep, is good until that moves. */
  private changes = 0;
  private readAt = -Infinity;
  private rechecking: Promise<unknown> | undefined;

  constructor(
    private readonly tiers: Tiers,
    private readonly guard: Guard,
  ) {}

  noteLookup(found: Lookup | undefined, watch: Watch = this.guard): void {
    this.readAt = this.tiers.node.clock.now();
    this.found = found;
    this.changes = watch.isUnchanged ? this.guard.fence.changes : -1;
  }

  /** The fallback, by what this node knows now. */
  held(options: ResolvedEntryOptions): ReadResult | undefined {
    const inL1 = readsL1(options) ? this.tiers.l1.find(this.guard.key, options) : undefined;
    const fromL2 = this.changes === this.guard.fence.changes ? this.found?.entry : undefined;
    const entry = inL1 ?? (fromL2 && this.ifAlive(fromL2));
    if (!entry || entry.isError) return undefined;
    const source = entry === fromL2 ? 'l2' : 'l1';
    return { entry, source, stale: this.tiers.node.clock.now() >= entry.staleAt };
  }

  /** Whether L2 can be asked about it, and should be: a delete may have gone unheard. */
  needsRecheck(entry: Entry): boolean {
    return this.tiers.l2?.isAvailable(entry.key) === true && this.isDoubtful(entry);
  }

  /** As `held`, but reads L2 again if a delete may have gone unheard during a long load. */
  async confirmed(options: ResolvedEntryOptions): Promise<ReadResult | undefined> {
    const held = this.held(options);
    if (!this.tiers.l2 || !readsL2(options) || !held || !this.isDoubtful(held.entry)) return held;
    await (this.rechecking ??= this.readAgain(options).finally(
      () => (this.rechecking = undefined),
    ));
    return this.held(options);
  }

  /** What L2 holds now. Undefined if it does not answer. */
  async readAgain(options: ResolvedEntryOptions): Promise<Lookup | undefined> {
    const watch = new Watch(this.guard.key, this.tiers.l1.fences);
    const found = await this.tiers.l2!.read(watch, options).catch(ignore);
    this.noteLookup(found, watch);
    watch.close();
    return found;
  }

  private isDoubtful(entry: Entry): boolean {
    const now = this.tiers.node.clock.now();
    return now - this.readAt >= RECENT && this.tiers.l1.isSuspect(entry, now);
  }

  private ifAlive(entry: Entry): Entry | undefined {
    const now = this.tiers.node.clock.now();
    const invalidation = this.tiers.l1.invalidationSince(entry, entry.revision);
    if (invalidation === 'expire') entry.expire(now);
    return invalidation === 'delete' || now >= entry.keepUntil ? undefined : entry;
  }
}
