import type { EntryHead, Invalidation } from '../../protocol/ports.js';
import { HEADER_SIZE } from '../../protocol/entry-record.js';
import { KeyScan } from '../../remote/key-scan.js';
import { givenName, isPrefixTag } from '../../node/tenant-names.js';
import { isTrackingTag } from '../../node/tracker.js';
import type { EntryCodec } from '../entry/entry-codec.js';
import type { Entry } from '../entry/entry.js';
import type { Tiers } from '../l2/guard.js';
import type { EntryInfo } from './types.js';

/** Redis reads a whole record to give its head, so the heads that are asked for at once go by their sizes. */
const BYTES_AT_ONCE = 1024 * 1024;
const FIRST_HEADS = 8;
const MAX_HEADS = 128;

/** An entry as either tier has it, with what tags and prefixes have done to it. */
interface Judged {
  readonly tags: readonly string[];
  readonly version: number;
  readonly ttl: number;
  readonly freshFor: number;
  readonly size: number;
  readonly isError: boolean;
  readonly invalidation: Invalidation | undefined;
}

/**
 * Says what keys hold, by the same records of invalidations as a read goes by. Unlike a read it
 * decodes no value, takes any `version`, and changes neither tier nor any counter.
 */
export class Inspector {
  /** Undefined without L2. */
  readonly scan: KeyScan | undefined;

  constructor(
    private readonly tiers: Tiers,
    private readonly codec: EntryCodec,
  ) {
    this.scan = tiers.l2 && new KeyScan(tiers.l2.connection, 'entries');
  }

  /** For each stored key, undefined if its entry is absent or dead. */
  async describe(keys: readonly string[]): Promise<(EntryInfo | undefined)[]> {
    if (keys.length === 0) return [];
    const { node, l1, l2 } = this.tiers;
    const heads = this.scan ? await this.headsOf(this.scan, keys) : [];
    const summaries = heads.map((head) => head && this.codec.inspect(head.entry));
    // An idle feed has yet to invalidate what was written meanwhile (G12).
    if (node.tracking.feed)
      for (const [at, key] of keys.entries())
        await node.tracking.ready((summaries[at] ?? l1.memory.peek(key))?.tags ?? []);
    await l2?.mirror.confirm();
    return Promise.all(
      keys.map(async (key, at) => {
        const [head, summary] = [heads[at], summaries[at]];
        if (!head || !summary) return this.combine(key, undefined);
        const invalidation = await this.invalidationInL2(key, summary.tags, head);
        const { tags, ttl, isError } = summary;
        const { version, freshFor } = head.entry;
        const stored = { tags, version, ttl, freshFor, size: head.size, isError, invalidation };
        return this.combine(key, invalidation === 'delete' ? undefined : stored);
      }),
    );
  }

  private async headsOf(
    scan: KeyScan,
    keys: readonly string[],
  ): Promise<(EntryHead | undefined)[]> {
    const heads: (EntryHead | undefined)[] = [];
    for (let count = FIRST_HEADS; heads.length < keys.length;) {
      const some = keys.slice(heads.length, heads.length + count);
      const found = await Promise.all(some.map((key) => this.headOf(scan, key)));
      heads.push(...found);
      const bytes = found.reduce((sum, head) => sum + (head?.size ?? 0), 1);
      count = Math.min(MAX_HEADS, 4 * count, Math.ceil((count * BYTES_AT_ONCE) / bytes));
    }
    return heads;
  }

  private async headOf(scan: KeyScan, key: string): Promise<EntryHead | undefined> {
    const { pending } = this.tiers.propagator;
    const { store } = scan.l2;
    await pending.underWay(key);
    const head = await scan.call(key, async (call) => {
      if (store.inventory) return store.inventory.head(key, call);
      const { entry } = await store.entries.read(key, call);
      return entry && { entry, size: HEADER_SIZE + entry.body.length };
    });
    return pending.distrusts(key) ? undefined : head;
  }

  private async invalidationInL2(
    key: string,
    own: readonly string[],
    { entry: { logPosition } }: EntryHead,
  ): Promise<Invalidation | undefined> {
    const { node, l2, propagator } = this.tiers;
    const { mirror, connection } = l2!;
    const { breaker, store } = connection;
    const tags = node.prefixes.tagsOf(key, own);
    const now = mirror.position;
    const isCleanInLog =
      tags.length > 0 &&
      mirror.hasForgotten(logPosition) &&
      store.stamps &&
      !(await breaker.log.call((call) => store.log.supersedes(logPosition, tags, call)));
    const logged = mirror.invalidationSince(tags, isCleanInLog ? now : logPosition);
    return logged === 'delete' ? logged : (propagator.pending.invalidationOf(tags) ?? logged);
  }

  private combine(key: string, stored: Judged | undefined): EntryInfo | undefined {
    const { node, l1 } = this.tiers;
    const now = node.clock.now();
    const entry = l1.memory.peek(key);
    const held = entry && this.judgeInL1(entry, now);
    if (held && (entry.isLocal || (!stored && !l1.isSuspect(entry, now))))
      return this.infoOf(held, stored ? ['l1', 'l2'] : ['l1']);
    return stored && this.infoOf(stored, held?.version === stored.version ? ['l1', 'l2'] : ['l2']);
  }

  private judgeInL1(entry: Entry, now: number): Judged | undefined {
    const { l1 } = this.tiers;
    const { tags, version, ttl, size, isError, revision } = entry;
    const invalidation =
      revision === l1.revision ? undefined : l1.tags.invalidationSince(l1.tagsOf(entry), revision);
    if (invalidation === 'delete' || now >= entry.keepUntil) return undefined;
    return { tags, version, ttl, freshFor: entry.staleAt - now, size, isError, invalidation };
  }

  private infoOf(entry: Judged, tiers: EntryInfo['tiers']): EntryInfo {
    const { ttl, freshFor, size, isError, invalidation } = entry;
    const { tracker } = this.tiers.node.tracking;
    const [tags, tables] = [new Set<string>(), new Set<string>()];
    for (const tag of entry.tags) {
      if (isTrackingTag(tag)) tables.add(tracker?.tableOf?.(tag) ?? '');
      else if (!isPrefixTag(tag)) tags.add(givenName(tag));
    }
    // A tenant's bare prefix has no name of the user's, and some of a tracker's tags no table.
    tags.delete('');
    tables.delete('');
    const timeLeft = invalidation ? 0 : Math.max(0, Math.ceil(freshFor));
    const age = Number.isFinite(ttl - freshFor)
      ? Math.max(0, Math.round(ttl - freshFor))
      : undefined;
    const stale = timeLeft === 0;
    return {
      tags: [...tags],
      age,
      timeLeft,
      size,
      stale,
      isError,
      tiers,
      tables: [...tables].sort(),
    };
  }
}
