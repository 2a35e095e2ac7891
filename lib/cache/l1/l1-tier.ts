import type { Memory } from '../../memory/memory-tier.js';
import type { Invalidation } from '../../protocol/ports.js';
import { systemClock, type Clock } from '../../support/clock.js';
import type { NodeContext } from '../../node/context.js';
import { UNLABELLED } from '../../node/labels.js';
import { ANY_TRACKED } from '../../node/tracker.js';
import type { Entry } from '../entry/entry.js';
import {
  writesL1,
  type HitOptions,
  type ResolvedEntryOptions,
} from '../options/resolved-options.js';
import { BY_KEY, EXPIRED, type Departures, type Loss } from './departures.js';
import { Fences } from './fences.js';
import { TagReview, TagTable } from './tag-table.js';

/**
 * L1, and all that decides whether an entry in it may be served.
 *
 * Tag invalidations and gaps in the backplane touch no entry. Each raises `revision`; an entry
 * that was checked at an older revision is reviewed when it is next read or swept.
 */
export class L1Tier {
  revision = 0;
  /** The end of the node's L1 lease, if it needs one. From then on every shared entry is suspect (G3). */
  private trustedUntil = Infinity;
  /** From then on, a hit of a tracked entry asks whether the tracker's feed is current (G12). */
  private trackedUntil = Infinity;
  /** The earlier of the two, so that a hit compares one number. */
  private uncheckedUntil = Infinity;
  readonly tags: TagTable;
  readonly fences = new Fences();
  private readonly tagReview: TagReview | undefined;
  private readonly clock: Clock;
  /** Entries checked before this revision may have missed a notice. */
  private lastGap = 0;

  constructor(
    private readonly node: NodeContext,
    readonly memory: Memory<Entry>,
    readonly departures: Departures,
    /** Whether L1 hears of other nodes' writes, or has none to hear of. */
    private readonly informed: boolean,
  ) {
    this.clock = node.clock;
    const { maxInvalidatedTags, maxTagsInMemory } = node.limits;
    this.tags = new TagTable(maxTagsInMemory);
    if (maxTagsInMemory < maxInvalidatedTags) {
      const review = (entry: Entry): unknown =>
        this.tagsOf(entry).length > 0 && this.review(entry, this.clock.now());
      this.tagReview = new TagReview(memory, maxTagsInMemory, review);
    }
  }

  trustUntil(moment: number): void {
    this.trustedUntil = moment;
    this.uncheckedUntil = Math.min(moment, this.trackedUntil);
  }

  /** `moment` is on the system's clock, since the database does not follow a manual one. */
  trackUntil(moment: number): void {
    this.trackedUntil = this.clock.now() + moment - systemClock.now();
    this.uncheckedUntil = Math.min(this.trustedUntil, this.trackedUntil);
  }

  /** The entry, if nothing but serving it is left to do. */
  hit(key: string, { version, track }: HitOptions): Entry | undefined {
    const entry = this.memory.get(key);
    if (entry === undefined) return undefined;
    const now = this.clock.now();
    if (now >= entry.freshUntil || entry.valueVersion !== version) return undefined;
    if (track === true && entry.isTracked === false) return undefined;
    // G3: past the end of the node's L1 lease, no shared entry is served unchecked.
    const isCurrent = now < this.uncheckedUntil && entry.revision === this.revision;
    return isCurrent ? entry : this.hitAfterReview(entry, now);
  }

  /** The entry in any state in which it is still held: fresh, stale or suspect. */
  find(key: string, options: ResolvedEntryOptions): Entry | undefined {
    return this.ifUsable(this.memory.peek(key), options);
  }

  /** As `find`, and counts as a use, which keeps the entry from eviction. */
  use(key: string, options: ResolvedEntryOptions): Entry | undefined {
    return this.ifUsable(this.memory.get(key), options);
  }

  /** Brings an entry up to date with time and tags. False if that removed it. */
  review(entry: Entry, now: number): boolean {
    if (now >= entry.keepUntil) return this.evict(entry, 'expired');
    if (entry.revision === this.revision) return true;
    const invalidation = this.tags.invalidationSince(this.tagsOf(entry), entry.revision);
    if (invalidation === 'delete') return this.evict(entry, 'invalidated');
    if (invalidation === 'expire')
      entry.expire(Math.min(now, this.tags.expiredAt(entry.tags, entry.revision)));
    if (entry.revision >= this.lastGap || entry.isLocal) entry.revision = this.revision;
    return true;
  }

  /** An entry's own tags, and those of its key's prefixes. */
  tagsOf({ key, tags }: Pick<Entry, 'key' | 'tags'>): readonly string[] {
    return this.node.prefixes.tagsOf(key, tags);
  }

  /** What tags and prefixes have done to such an entry after that revision, or a lapsed feed may have. */
  invalidationSince(
    entry: Pick<Entry, 'key' | 'tags'>,
    revision: number,
  ): Invalidation | undefined {
    if (this.node.tracking.hasLapsed(entry.tags)) return 'delete';
    return this.tags.invalidationSince(this.tagsOf(entry), revision);
  }

  /** Which of its tags has invalidated an entry that L1 held. */
  lossByTag(entry: Entry): Loss {
    return { reason: 'invalidated', tag: this.tags.culprit(this.tagsOf(entry), entry.revision) };
  }

  /** Whether L2 should be asked about the entry before it is served, fresh or stale. */
  isSuspect(entry: Entry, now: number): boolean {
    if (entry.isLocal) return false;
    if (entry.revision < this.lastGap || now >= this.trustedUntil) return true;
    return now >= entry.freshUntil && (entry.freshUntil < entry.staleAt || !this.informed);
  }

  /** Whether a write on another node would have been heard of by now. */
  isListening(now: number): boolean {
    return this.informed && now < this.trustedUntil;
  }

  /** Puts the entry in place of whatever its key held. */
  admit(entry: Entry, options: ResolvedEntryOptions): void {
    if (options.label !== UNLABELLED) entry.label = this.node.labels.get(options.label).name;
    if (!writesL1(options)) this.memory.delete(entry.key);
    else if (!this.memory.set(entry, options.l1.priority)) this.node.counters.admissionRejections++;
  }

  /** As `admit`, for an entry that this node has made. A hit from L2 leaves the key's departure on record, which spares it the search. */
  admitNew(entry: Entry, options: ResolvedEntryOptions): void {
    this.departures.forget(entry.key);
    this.admit(entry, options);
  }

  /** This node's own `set`. It moves the key's fence, as a delete or a clear does (G2). */
  write(entry: Entry, options: ResolvedEntryOptions): void {
    this.fences.of(entry.key)?.noteWrite();
    this.admitNew(entry, options);
  }

  /** This node's own `delete` or `expire`. */
  invalidate(key: string, mode: Invalidation): void {
    this.fences.of(key)?.noteWrite();
    this.removeOrExpire(key, mode);
  }

  /** As `invalidate`, for a change that another node or the origin has made. */
  noteOutsideChange(key: string, mode: Invalidation): void {
    this.fences.of(key)?.supersede();
    this.removeOrExpire(key, mode);
  }

  /** Has the loads that wait for another node's load of the key look again. */
  wake(key: string): void {
    this.fences.of(key)?.wake();
  }

  /** A tag moves no fence. It raises the revision, by which loads and entries are checked (G2). */
  invalidateTag(tag: string, mode: Invalidation): void {
    this.node.prefixes.note(tag);
    this.tags.record(tag, mode, ++this.revision, this.clock.now());
    this.tagReview?.noteInvalidation();
  }

  invalidateAllTags(): void {
    this.tags.raiseFloor(++this.revision);
  }

  /** This node's own `clear`. */
  clear(): void {
    for (const fence of this.fences.all()) fence.noteWrite();
    this.removeAll();
  }

  noteRemoteClear(): void {
    this.supersedeAll();
    this.removeAll();
  }

  /** Entries are kept, because they are all there is to serve if L2 cannot answer. */
  suspectAll(): void {
    this.lastGap = ++this.revision;
    this.supersedeAll();
  }

  /** Keeps every read and load that is under way out of L1, and wakes those that wait. */
  supersedeAll(): void {
    for (const fence of this.fences.all()) fence.supersede();
  }

  private hitAfterReview(entry: Entry, now: number): Entry | undefined {
    if (now >= this.trustedUntil && !entry.isLocal) return undefined;
    const isGood =
      this.isFollowed(entry, now) && this.review(entry, now) && entry.revision === this.revision;
    return isGood && now < entry.freshUntil ? entry : undefined;
  }

  private ifUsable(entry: Entry | undefined, options: ResolvedEntryOptions): Entry | undefined {
    if (!entry || entry.valueVersion !== options.version) return undefined;
    if (options.onlyTracked && !entry.isTracked) return undefined;
    const now = this.clock.now();
    if (now >= entry.keepUntil) this.node.counters.expiredOnRead++;
    return this.isFollowed(entry, now) && this.review(entry, now) ? entry : undefined;
  }

  /** False for a tracked entry while the feed is not current. It is kept, since the feed will catch up. */
  private isFollowed({ tags }: Entry, now: number): boolean {
    if (now < this.trackedUntil || !tags.includes(ANY_TRACKED)) return true;
    const { tracking } = this.node;
    void tracking.ready(tags);
    if (tracking.isCurrent) this.trackUntil(tracking.state.currentUntil);
    return tracking.isCurrent;
  }

  private removeOrExpire(key: string, mode: Invalidation): void {
    const entry = this.memory.peek(key);
    if (!entry) return this.departures.noteWrite(key);
    if (mode === 'expire') return entry.expire(this.clock.now());
    this.memory.delete(key);
    this.departures.note(entry.key, BY_KEY);
  }

  private removeAll(): void {
    this.memory.clear();
    this.departures.clear();
  }

  private evict(entry: Entry, reason: 'expired' | 'invalidated'): false {
    const { key, label } = entry;
    this.departures.note(key, reason === 'expired' ? EXPIRED : this.lossByTag(entry));
    this.memory.delete(key);
    this.node.counters[reason === 'expired' ? 'expirations' : 'invalidations']++;
    this.node.events.emit.evict?.({ key, label, reason });
    return false;
  }
}
