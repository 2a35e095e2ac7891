import type { Invalidation } from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';

/** What is left to do for a key. `notice`: L2 has the write, but the other nodes have not been told. */
export type PendingKind = Invalidation | 'notice';

/** What is to be deleted in place of a write that there is no room to remember. */
export type Overflow = 'slot' | 'cache';

interface Pending<T> {
  readonly kind: T;
  /** A write settles only the pending writes from before it began. */
  readonly since: number;
}

const WEIGHT: Record<PendingKind, number> = { notice: 0, expire: 1, delete: 2 };

class PendingMap<T extends PendingKind> extends Map<string, Pending<T>> {
  enqueue(name: string, kind: T, since: number): void {
    const earlier = this.get(name)?.kind ?? kind;
    this.set(name, { kind: WEIGHT[earlier] > WEIGHT[kind] ? earlier : kind, since });
  }

  settle(name: string, applied: T, began: number): void {
    const pending = this.get(name);
    if (pending && pending.since <= began && WEIGHT[pending.kind] <= WEIGHT[applied])
      this.delete(name);
  }
}

/**
 * The writes that L2 has not confirmed: those under way, and those that failed and are to be replayed.
 * While one is open, what L2 holds for its key or tag is not trusted. Only names are kept, so an
 * old value can never be replayed.
 */
export class PendingWrites {
  /** A pending `clear` takes the place of the pending tags, which a read that is under way may need. */
  clearsEnqueued = 0;
  readonly keys = new PendingMap<PendingKind>();
  readonly tags = new PendingMap<Invalidation>();
  /** Slots of a sharded store with more unconfirmed writes than are remembered by key, and since when. */
  readonly slots = new Map<number, number>();
  /** When a `clear` became pending, or 0. It covers everything else. */
  private clearSince = 0;
  private sequence = 0;
  private readonly writing = new Map<string, Promise<unknown>>();
  private readonly tagsUnderWay: Record<Invalidation, Map<string, number>> = {
    delete: new Map(),
    expire: new Map(),
  };
  private readonly tagWrites = new Set<Promise<void>>();
  private clearing: Promise<unknown> | undefined;
  onEnqueue: ((overflow: Overflow | undefined) => void) | undefined;

  /** With a capacity of 0, nothing is remembered. */
  constructor(
    private readonly capacity: number,
    /** Undefined unless the store has shards. */
    private readonly slotOf: (key: string) => number | undefined,
  ) {}

  get size(): number {
    return this.keys.size + this.tags.size + this.slots.size + Number(this.hasClear);
  }

  get hasClear(): boolean {
    return this.clearSince > 0;
  }

  /** Resolves when the writes now under way on the key have been confirmed or become pending. */
  underWay(key: string): Promise<unknown> | undefined {
    const write = this.writing.get(key);
    return write && this.clearing ? Promise.all([write, this.clearing]) : (write ?? this.clearing);
  }

  /** As `underWay`, for all writes. */
  allUnderWay(): Promise<unknown> {
    return Promise.allSettled([
      ...this.writing.values(),
      ...this.tagWrites,
      Promise.resolve(this.clearing),
    ]);
  }

  distrusts(key: string): boolean {
    if (this.hasClear || (this.slots.size > 0 && this.slots.has(this.slotOf(key)!))) return true;
    return this.keys.size > 0 && (this.keys.get(key)?.kind ?? 'notice') !== 'notice';
  }

  invalidationOf(tags: readonly string[]): Invalidation | undefined {
    let invalidation: Invalidation | undefined;
    for (const tag of tags) {
      const pending = this.tags.get(tag)?.kind;
      if (pending === 'delete' || this.tagsUnderWay.delete.has(tag)) return 'delete';
      if (pending === 'expire' || this.tagsUnderWay.expire.has(tag)) invalidation = 'expire';
    }
    return invalidation;
  }

  /** The returned promise settles as `write` does, once its outcome has been noted here. */
  trackKey(key: string, kind: PendingKind, write: Promise<unknown>): Promise<void> {
    const tracked = this.track(this.keys, key, kind, write);
    if (kind === 'notice') return tracked;
    const earlier = this.writing.get(key);
    const finish = (): void => {
      if (this.writing.get(key) === ended) this.writing.delete(key);
    };
    const ended: Promise<unknown> = (
      earlier ? Promise.allSettled([earlier, tracked]) : tracked
    ).then(finish, finish);
    this.writing.set(key, ended);
    return tracked;
  }

  /** Makes a write pending that could not even be sent. */
  postpone(key: string, mode: Invalidation): void {
    this.remember(this.keys, key, mode);
  }

  trackTag(tag: string, mode: Invalidation, write: Promise<unknown>): Promise<void> {
    const underWay = this.tagsUnderWay[mode];
    underWay.set(tag, (underWay.get(tag) ?? 0) + 1);
    const tracked = this.track(this.tags, tag, mode, write);
    this.tagWrites.add(tracked);
    return tracked.finally(() => {
      this.tagWrites.delete(tracked);
      const left = underWay.get(tag)! - 1;
      if (left > 0) underWay.set(tag, left);
      else underWay.delete(tag);
    });
  }

  trackClear(write: Promise<unknown>): Promise<void> {
    const began = this.sequence;
    const tracked = write.then(
      () => {
        if (this.clearSince <= began) this.clearSince = 0;
      },
      (error: unknown) => {
        if (this.capacity > 0) this.enqueueClear();
        this.onEnqueue?.(undefined);
        throw error;
      },
    );
    const ended: Promise<unknown> = Promise.all([this.clearing, tracked.catch(ignore)]).then(() => {
      if (this.clearing === ended) this.clearing = undefined;
    });
    this.clearing = ended;
    return tracked;
  }

  /** `isDone` says which of the slots that were pending at the start `wipe` has emptied. */
  async trackSlots(wipe: Promise<unknown>, isDone: (slot: number) => boolean): Promise<void> {
    const began = this.sequence;
    await wipe;
    for (const [slot, since] of this.slots)
      if (since <= began && isDone(slot)) this.slots.delete(slot);
  }

  discardClear(): void {
    this.clearSince = 0;
  }

  private track<T extends PendingKind>(
    map: PendingMap<T>,
    name: string,
    kind: T,
    write: Promise<unknown>,
  ): Promise<void> {
    const began = this.sequence;
    return write.then(
      () => map.settle(name, kind, began),
      (error: unknown) => {
        this.remember(map, name, kind);
        throw error;
      },
    );
  }

  private remember<T extends PendingKind>(map: PendingMap<T>, name: string, kind: T): void {
    const overflow = this.capacity > 0 ? this.enqueue(map, name, kind) : undefined;
    this.onEnqueue?.(overflow);
  }

  private enqueue<T extends PendingKind>(
    map: PendingMap<T>,
    name: string,
    kind: T,
  ): Overflow | undefined {
    const slot = this.slotOf(name);
    // With shards, the keys of one that is lost must not crowd out the tags, which concern them all.
    const isFull = (slot === undefined ? this.size : map.size) >= this.capacity;
    if (!this.hasClear && (!isFull || map.has(name))) {
      map.enqueue(name, kind, ++this.sequence);
      return undefined;
    }
    if (this.hasClear || slot === undefined || map !== (this.keys as unknown)) {
      const overflow = this.hasClear ? undefined : 'cache';
      this.enqueueClear();
      return overflow;
    }
    const isFirst = this.slots.size === 0;
    this.slots.set(slot, ++this.sequence);
    return isFirst ? 'slot' : undefined;
  }

  private enqueueClear(): void {
    this.keys.clear();
    this.tags.clear();
    this.slots.clear();
    this.clearSince = ++this.sequence;
    this.clearsEnqueued++;
  }
}
