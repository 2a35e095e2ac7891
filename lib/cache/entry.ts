import type { Resident } from '../memory/memory-tier.js';
import { Box, type Kept } from '../values/kept.js';

/** The part of an entry that is the same in every tier. */
export interface Content {
  readonly value: Kept;
  /** Estimated bytes of the value. */
  readonly size: number;
  readonly tags: readonly string[];
  /** Tells this entry from others under its key. Negative for one that is never sent to L2. */
  readonly version: number;
  /** How long it was fresh for when it was written. */
  readonly ttl: number;
  /** How long its factory took. */
  readonly loadTime: number;
}

/** Milliseconds from some moment. */
export interface Lifetime {
  readonly freshFor: number;
  readonly keepFor: number;
  /** How long L1 may answer without asking L2. */
  readonly trustFor: number;
}

const ENTRY_OVERHEAD = 160;

/**
 * An entry in L1. There may be millions, so what few of them need is in `aging`, and deadlines
 * are whole milliseconds, which V8 stores without a box.
 */
export class Entry implements Resident {
  older: Resident | undefined;
  newer: Resident | undefined;
  standing = 0;
  value: Kept;
  readonly size: number;
  readonly tags: readonly string[];
  readonly version: number;
  readonly ttl: number;
  /** Until then, L1 answers by itself. */
  freshUntil: number;
  private aging: { staleAt: number; keepUntil: number; loadTime: number } | undefined;

  constructor(
    readonly key: string,
    content: Content,
    lifetime: Lifetime,
    from: number,
    /** The `LocalTier.revision` up to which it is known to be good. */
    public checked: number,
    size: number | undefined,
  ) {
    this.value = content.value;
    this.size = size ?? ENTRY_OVERHEAD + key.length + content.size;
    this.tags = content.tags;
    this.version = content.version;
    this.ttl = content.ttl;
    const staleAt = Math.floor(from + lifetime.freshFor);
    const keepUntil = Math.floor(from + lifetime.keepFor);
    this.freshUntil = Math.min(staleAt, Math.floor(from + lifetime.trustFor));
    if (keepUntil !== this.freshUntil || content.loadTime > 0) {
      this.aging = { staleAt, keepUntil, loadTime: content.loadTime };
    }
  }

  get staleAt(): number {
    return this.aging ? this.aging.staleAt : this.freshUntil;
  }

  get keepUntil(): number {
    return this.aging ? this.aging.keepUntil : this.freshUntil;
  }

  get loadTime(): number {
    return this.aging ? this.aging.loadTime : 0;
  }

  get isError(): boolean {
    return this.value instanceof Box && this.value.isError;
  }

  /** The same entry with another value and the same deadlines. */
  with(value: Kept): Entry {
    const { key, size, tags, version, ttl, loadTime } = this;
    const lifetime = { freshFor: this.staleAt, keepFor: this.keepUntil, trustFor: this.freshUntil };
    return new Entry(
      key,
      { value, size, tags, version, ttl, loadTime },
      lifetime,
      0,
      this.checked,
      size,
    );
  }

  /** Ends its freshness. It is kept for as long as it would have been. */
  expire(now: number): void {
    const moment = Math.floor(now);
    this.aging = {
      staleAt: Math.min(this.staleAt, moment),
      keepUntil: this.keepUntil,
      loadTime: this.loadTime,
    };
    this.freshUntil = Math.min(this.freshUntil, moment);
  }
}

/** What a read comes to. */
export interface Answer {
  readonly entry: Entry;
  readonly source: 'l1' | 'l2' | 'factory';
  readonly stale: boolean;
}
