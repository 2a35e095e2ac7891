import type { Resident } from '../../memory/memory-tier.js';
import { UNLABELLED } from '../../node/labels.js';
import { FULLY_TRACKED } from '../../node/tracker.js';
import { Box, boxed, Packed, type Kept } from '../../values/kept.js';
import { ARRAY_OVERHEAD } from '../../values/snapshot/capture.js';
import { detach, sizeOfText } from '../../values/strings.js';

/** The part of an entry that is the same in every tier. */
export interface Content {
  readonly value: Kept;
  /** Estimated bytes of the value. */
  readonly size: number;
  readonly tags: readonly string[];
  /** Tells this entry from others under its key. Negative for one that is never sent to L2. */
  readonly version: number;
  /** The `version` option that it was stored with. */
  readonly valueVersion: string | undefined;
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

/** For an entry that outlives its freshness in L1, knows its load time, or has a `version`. */
interface Details {
  readonly valueVersion: string | undefined;
  readonly ttl: number;
  readonly staleAt: number;
  readonly keepUntil: number;
  readonly loadTime: number;
}

/** A text that a caller has made of an entry's value, and that L1 keeps with it. */
export interface Rendering {
  /** Estimated bytes. */
  readonly size: number;
}

/** It is told from a rendering by having no size, which is faster than `instanceof`. */
type SharedPromise = Promise<unknown> & { readonly size?: undefined };

/** The entry, its place in the map, and its key's header. */
const ENTRY_OVERHEAD = 184;

function sizeOfTags(tags: readonly string[]): number {
  return tags.length === 0 ? 0 : tags.reduce((size, tag) => size + 32 + tag.length, ARRAY_OVERHEAD);
}

/**
 * An entry in L1. There may be millions, so what few of them need is in `Details`, and deadlines
 * are whole milliseconds, which V8 stores without a box.
 */
export class Entry implements Resident {
  // What a hit reads comes first, where it shares a line of the processor's cache.
  /** What makes its hits faster: the one promise that `clone: false` callers share, or what a route has made of it. */
  shortcut: SharedPromise | Rendering | undefined;
  /** Until then, L1 answers by itself. */
  freshUntil = 0;
  /** The `L1Tier.revision` up to which it is known to be good. */
  revision = 0;
  evictionBits = 0;
  /** For most entries, just the TTL. */
  private details: number | Details = 0;
  value: Kept;
  older: Resident | undefined;
  newer: Resident | undefined;
  readonly key: string;
  size: number;
  readonly tags: readonly string[];
  readonly version: number;
  /** That of the call which put it in L1. */
  label = UNLABELLED;

  constructor(
    key: string,
    content: Content,
    lifetime: Lifetime,
    from: number,
    revision: number,
    size: number | undefined,
  ) {
    this.key = detach(key);
    this.revision = revision;
    this.value = content.value;
    this.size = size ?? ENTRY_OVERHEAD + sizeOfText(key) + sizeOfTags(content.tags) + content.size;
    this.tags = content.tags;
    this.version = content.version;
    const { ttl, loadTime, valueVersion } = content;
    const staleAt = Math.floor(from + lifetime.freshFor);
    const keepUntil = Math.floor(from + lifetime.keepFor);
    this.freshUntil = Math.min(staleAt, Math.floor(from + lifetime.trustFor));
    const isRare = keepUntil !== this.freshUntil || loadTime > 0 || valueVersion !== undefined;
    this.details = isRare ? { valueVersion, ttl, staleAt, keepUntil, loadTime } : ttl;
  }

  get valueVersion(): string | undefined {
    return typeof this.details === 'number' ? undefined : this.details.valueVersion;
  }

  get ttl(): number {
    return typeof this.details === 'number' ? this.details : this.details.ttl;
  }

  get staleAt(): number {
    return typeof this.details === 'number' ? this.freshUntil : this.details.staleAt;
  }

  get keepUntil(): number {
    return typeof this.details === 'number' ? this.freshUntil : this.details.keepUntil;
  }

  get loadTime(): number {
    return typeof this.details === 'number' ? 0 : this.details.loadTime;
  }

  /** True for an entry that is never sent to L2, and so needs no check against it. */
  get isLocal(): boolean {
    return this.version < 0;
  }

  /** Whether the tracker knows all that it depends on. */
  get isTracked(): boolean {
    return this.tags[0] === FULLY_TRACKED;
  }

  get isError(): boolean {
    return this.value instanceof Box && this.value.isError;
  }

  /** Its value in the form that copies are made from. */
  unpacked(): Kept {
    if (this.value instanceof Packed) this.value = this.value.unpack();
    return this.value;
  }

  /** The one reference that `clone: false` callers get. */
  share(): unknown {
    const box = boxed(this.unpacked());
    this.value = box;
    return box.share();
  }

  /** The same entry with another value and the same deadlines. */
  with(value: Kept): Entry {
    const lifetime = { freshFor: this.staleAt, keepFor: this.keepUntil, trustFor: this.freshUntil };
    return this.changed({ value }, lifetime, 0);
  }

  /** The same entry with new deadlines. */
  renewed(lifetime: Lifetime, now: number): Entry {
    return this.changed({ ttl: lifetime.freshFor }, lifetime, now);
  }

  /** Ends its freshness. It is kept for as long as it would have been. */
  expire(now: number): void {
    const moment = Math.floor(now);
    const { valueVersion, ttl, staleAt, keepUntil, loadTime } = this;
    this.details = { valueVersion, ttl, staleAt: Math.min(staleAt, moment), keepUntil, loadTime };
    this.freshUntil = Math.min(this.freshUntil, moment);
  }

  private changed(change: Partial<Content>, lifetime: Lifetime, from: number): Entry {
    const { key, value, size, tags, version, valueVersion, ttl, loadTime } = this;
    const content = { value, size, tags, version, valueVersion, ttl, loadTime, ...change };
    const entry = new Entry(key, content, lifetime, from, this.revision, size);
    entry.label = this.label;
    return entry;
  }
}

/** What a read comes to. */
export interface ReadResult {
  readonly entry: Entry;
  readonly source: 'l1' | 'l2' | 'factory';
  readonly stale: boolean;
}
