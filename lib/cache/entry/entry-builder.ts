import type { NewEntry } from '../../protocol/ports.js';
import type { NodeContext } from '../../node/context.js';
import type { SerializationError } from '../../support/errors.js';
import { nextVersion } from '../../support/ids.js';
import { copyOf, keepReference, Packed } from '../../values/kept.js';
import { capture } from '../../values/snapshot/capture.js';
import { copyFrom } from '../../values/snapshot/kind.js';
import { detach } from '../../values/strings.js';
import { writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { EntryCodec } from './entry-codec.js';
import { Entry } from './entry.js';
import { cutTo, lifetimeOf, needsLoadTime, type Outcome } from './lifetime.js';

/** A new entry, ready for both tiers and in neither yet. */
export interface PreparedEntry {
  readonly entry: Entry;
  /** Its form in L2. Undefined if it is not for L2. */
  readonly stored: NewEntry | undefined;
}

export interface EntryInput {
  readonly key: string;
  readonly value: unknown;
  readonly outcome: Outcome;
  readonly options: ResolvedEntryOptions;
  /** The tags as both tiers know them, with the tenant's prefix. */
  readonly tags: readonly string[];
  /** L1's revision from before the value was obtained. */
  readonly revision: number;
  readonly loadTime?: number;
  /** A caller waits for its copy of the value. */
  readonly isAwaited?: boolean;
}

const NO_CONTENT = { size: 0, version: 0, valueVersion: undefined, ttl: 0, loadTime: 0 };

/** Makes entries from values, and callers' values from entries. */
export class EntryBuilder {
  constructor(
    private readonly node: NodeContext,
    private readonly codec: EntryCodec,
    private readonly hasL2: boolean,
    readonly defaultTrust: number,
  ) {}

  /**
   * `version` tells the entry from others in L2. `servedUntil` is a moment that ends it, whatever its
   * options say. Throws `SerializationError`, after an event.
   */
  build(input: EntryInput, version = nextVersion(), servedUntil = Infinity): PreparedEntry {
    const { key, value, outcome, options, tags, revision, loadTime = 0, isAwaited = false } = input;
    try {
      const usesL2 = this.hasL2 && options.l2.enabled;
      const forL2 = usesL2 && options.l2.write;
      const isError = outcome === 'error';
      const { clone } = options;
      const captured = this.codec.capture(value, { isError, clone, forL2, isAwaited });
      const now = this.node.clock.now();
      const whole = lifetimeOf(options, outcome, forL2, this.defaultTrust);
      const lifetime = cutTo(Math.max(0, servedUntil - now), whole);
      const content = {
        value: captured.value,
        size: captured.size,
        tags: tags.length > 0 ? tags.map(detach) : tags,
        // Negative for an entry that is in L1 only: see `Entry.isLocal`.
        version: usesL2 ? version : -version,
        valueVersion: options.version,
        ttl: lifetime.freshFor,
        loadTime: needsLoadTime(options) ? Math.ceil(loadTime) : 0,
      };
      const stored = forL2 ? this.codec.encode(content, captured, lifetime) : undefined;
      return { entry: new Entry(key, content, lifetime, now, revision, options.l1.size), stored };
    } catch (error) {
      this.node.events.emit.serializationError?.({ key, error });
      throw error;
    }
  }

  /** An entry that only carries a load's result to its callers. */
  buildUnstored({ key, value, outcome, tags, revision }: EntryInput): Entry {
    const content = { ...NO_CONTENT, value: keepReference(value, outcome === 'error'), tags };
    const lifetime = { freshFor: 0, keepFor: 0, trustFor: 0 };
    return new Entry(key, content, lifetime, this.node.clock.now(), revision, 0);
  }

  /** The value as a hit would give it. Throws `SerializationError`. */
  asStored(value: unknown, { clone }: Pick<ResolvedEntryOptions, 'clone'>): unknown {
    return clone ? copyFrom(capture(value, this.codec.settings).slots) : value;
  }

  /** Why `build` would refuse the value, if it would. */
  refusalOf(value: unknown, options: ResolvedEntryOptions): SerializationError | undefined {
    try {
      if (options.clone || (this.hasL2 && writesL2(options))) capture(value, this.codec.settings);
      return undefined;
    } catch (error) {
      return error as SerializationError;
    }
  }

  /** The entry's value for one caller: a copy, or with `clone: false` the shared reference. */
  open(entry: Entry, { clone }: Pick<ResolvedEntryOptions, 'clone'>): unknown {
    return clone ? this.copy(entry) : entry.share();
  }

  copy(entry: Entry): unknown {
    const { value } = entry;
    if (Array.isArray(value)) return copyFrom(value);
    const captured = value instanceof Packed && value.takeCaptured();
    return captured ? copyFrom(captured) : copyOf(entry.unpacked(), this.codec.settings);
  }
}
