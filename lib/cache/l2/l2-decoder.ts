import type { Invalidation, KeyState, StoredEntry } from '../../protocol/ports.js';
import type { NodeContext } from '../../node/context.js';
import { messageOf } from '../../support/errors.js';
import { UnknownClassError } from '../../values/type-registry.js';
import type { EntryCodec } from '../entry/entry-codec.js';
import { Entry } from '../entry/entry.js';
import { trustOf } from '../entry/lifetime.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import type { LogMirror } from './log-mirror.js';
import type { PendingWrites } from './pending-writes.js';

/** Turns what L2 holds into entries. L2 does not know which of them tags or a clear have killed. */
export class L2Decoder {
  constructor(
    private readonly node: NodeContext,
    private readonly codec: EntryCodec,
    private readonly mirror: LogMirror,
    private readonly pending: PendingWrites,
    private readonly defaultTrust: number,
  ) {}

  /** The key's entry as L1 would hold it. Undefined if it is absent, dead or unreadable. */
  toEntry(
    key: string,
    state: KeyState,
    options: ResolvedEntryOptions,
    sentAt: number,
    revision: number,
  ): Entry | undefined {
    const { mirror } = this;
    const stored = state.entry;
    if (state.damaged) this.reportUnreadable(key, new TypeError('it is not a cache entry'));
    if (!stored || stored.logPosition.generation !== mirror.position.generation) return undefined;
    try {
      const content = this.codec.decode(stored, options.version);
      if (!content) return undefined;
      const tags = this.node.prefixes.tagsOf(key, content.tags);
      const invalidation = tags.length === 0 ? undefined : this.invalidationOf(tags, stored);
      if (invalidation === 'delete') return undefined;
      // L2 measured what is left after the request was sent, so from the send it errs short.
      const { freshFor, keepFor } = stored;
      const lifetime = { freshFor, keepFor, trustFor: trustOf(options, this.defaultTrust) };
      const entry = new Entry(key, content, lifetime, sentAt, revision, options.l1.size);
      if (options.onlyTracked && !entry.isTracked) return undefined;
      if (invalidation === 'expire') {
        const expiredAt = mirror.expiredAt(content.tags, stored.logPosition);
        entry.expire(sentAt - Math.max(0, state.now - expiredAt));
      }
      return entry;
    } catch (error) {
      this.reportUnreadable(key, error);
      return undefined;
    }
  }

  /** With those of its key's prefixes. It has none of its own if it is damaged. */
  tagsOf(key: string, stored: StoredEntry): readonly string[] {
    return this.node.prefixes.tagsOf(key, this.codec.inspect(stored)?.tags ?? []);
  }

  isOtherVersion(stored: StoredEntry | undefined, { version }: ResolvedEntryOptions): boolean {
    const about = stored && this.codec.inspect(stored);
    return about !== undefined && about.valueVersion !== version;
  }

  /** Undefined unless it holds a value of this version that no tag or clear has invalidated. It decodes no value. */
  inspectLive(
    key: string,
    stored: StoredEntry,
    { version }: ResolvedEntryOptions,
  ): { unknownClass: string | undefined } | undefined {
    const about = this.codec.inspect(stored);
    if (!about || about.isError || about.valueVersion !== version) return undefined;
    const tags = this.node.prefixes.tagsOf(key, about.tags);
    return this.mirror.invalidationSince(tags, stored.logPosition) ? undefined : about;
  }

  /** What tags, the tracker and this node's own unconfirmed writes have done to a stored entry (G2, G6, G12). */
  private invalidationOf(tags: readonly string[], stored: StoredEntry): Invalidation | undefined {
    if (!this.node.tracking.trustsL2With(tags)) return 'delete';
    const logged = this.mirror.invalidationSince(tags, stored.logPosition);
    return logged === 'delete' ? logged : (this.pending.invalidationOf(tags) ?? logged);
  }

  private reportUnreadable(key: string, error: unknown): void {
    const { log, events } = this.node;
    if (error instanceof UnknownClassError) log.warnOnce(error.message);
    else
      log.warnOnce(
        'L2 holds an entry that cannot be read. Such entries count as misses and are replaced.',
      );
    events.emit.l2Error?.({
      key,
      error: new Error(`Cannot read "${key}": ${messageOf(error)}`, { cause: error }),
    });
  }
}
