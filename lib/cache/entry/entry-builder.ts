import type { NewEntry } from '../../protocol/ports.js';
import type { NodeContext } from '../../support/context.js';
import { nextVersion } from '../../support/ids.js';
import { keepReference } from '../../values/kept.js';
import type { EntryCodec } from './entry-codec.js';
import { Entry } from './entry.js';
import { lifetimeOf, needsLoadTime, type Outcome } from './lifetime.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';

/** A new entry, ready for both tiers and in neither yet. */
export interface PreparedEntry {
  readonly entry: Entry;
  /** Undefined if it is not for L2. */
  readonly stored: NewEntry | undefined;
}

export interface EntryInput {
  readonly key: string;
  readonly value: unknown;
  readonly outcome: Outcome;
  readonly options: ResolvedEntryOptions;
  readonly forL2: boolean;
  /** The l1 revision from before the value was obtained. */
  readonly revision: number;
  readonly loadTime: number;
}

export class EntryBuilder {
  constructor(
    private readonly node: NodeContext,
    private readonly codec: EntryCodec,
    private readonly hasL2: boolean,
    private readonly defaultTrust: number,
  ) {}

  /** Throws `SerializationError`, after an event. */
  build({ key, value, outcome, options, forL2, revision, loadTime }: EntryInput): PreparedEntry {
    try {
      const shared = this.hasL2 && options.l2.enabled;
      const captured = this.codec.capture(value, outcome === 'error', options.clone, forL2);
      const lifetime = lifetimeOf(options, outcome, shared && options.l2.write, this.defaultTrust);
      const content = {
        value: captured.value,
        size: captured.size,
        tags: options.tags,
        version: shared ? nextVersion() : -nextVersion(),
        ttl: lifetime.freshFor,
        loadTime: needsLoadTime(options) ? Math.ceil(loadTime) : 0,
      };
      const stored = forL2 ? this.codec.encode(content, captured.snapshot!, lifetime) : undefined;
      const entry = new Entry(
        key,
        content,
        lifetime,
        this.node.clock.now(),
        revision,
        options.l1.size,
      );
      return { entry, stored };
    } catch (error) {
      this.node.events.emit.serializationError?.({ key, error });
      throw error;
    }
  }

  /** An entry that only carries a load's result to its callers. */
  buildUnstored({ key, value, outcome, options, revision }: EntryInput): Entry {
    const kept = keepReference(value, outcome === 'error');
    const content = { value: kept, size: 0, tags: options.tags, version: 0, ttl: 0, loadTime: 0 };
    const lifetime = { freshFor: 0, keepFor: 0, trustFor: 0 };
    return new Entry(key, content, lifetime, this.node.clock.now(), revision, 0);
  }
}
