import type { NewEntry, StoredEntry } from '../../protocol/ports.js';
import { ConfigurationError, SerializationError } from '../../support/errors.js';
import { nextVersion } from '../../support/ids.js';
import { givenName } from '../../node/tenant-names.js';
import { isTrackingTag } from '../../node/tracker.js';
import type { Entry } from '../entry/entry.js';
import type { Tiers } from '../l2/guard.js';
import type { L2Tier } from '../l2/l2-tier.js';
import { writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Writer } from './writer.js';

/** `add`, `pull` and `increment`: decided in L2 when there is one, and otherwise in L1. */
export class Atomics {
  constructor(
    private readonly tiers: Tiers,
    private readonly writer: Writer,
  ) {}

  async add(key: string, value: unknown, options: ResolvedEntryOptions): Promise<boolean> {
    const prepared = this.writer.prepare(key, value, withoutTracking(options, 'add'));
    if (!prepared) return false;
    const l2 = this.l2For(options);
    if (!l2)
      return (
        !this.freshInL1(key, options) && this.putInL1(prepared.entry, options).then(() => true)
      );

    const { isOwn } = await this.decide(l2, 'add', key, prepared.stored!, options);
    if (isOwn) await this.changed(key, 'set', options);
    return isOwn;
  }

  async increment(key: string, by: number, options: ResolvedEntryOptions): Promise<number> {
    const prepared = this.writer.prepare(key, by, {
      ...withoutTracking(options, 'increment'),
      clone: true,
    })!;
    const l2 = this.l2For(options);
    if (!l2) return this.incrementInL1(prepared.entry, by, options);

    const { stored } = await this.decide(l2, 'increment', key, prepared.stored!, options);
    if (stored && stored.count === undefined) throw notANumber(key);
    await this.changed(key, 'set', options);
    return stored?.count ?? by;
  }

  async pull(key: string, options: ResolvedEntryOptions): Promise<unknown> {
    const l2 = this.l2For(options);
    const entry = await (l2 ? this.pullFromL2(l2, key, options) : this.pullFromL1(key, options));
    return entry && this.tiers.builder.open(entry, options);
  }

  private async pullFromL1(key: string, options: ResolvedEntryOptions): Promise<Entry | undefined> {
    const entry = this.freshInL1(key, options);
    const held = this.tiers.l1.memory.peek(key);
    if (held && held.valueVersion !== options.version) return undefined;
    await this.writer.invalidate([key], 'delete', options);
    return entry;
  }

  private async pullFromL2(
    l2: L2Tier,
    key: string,
    options: ResolvedEntryOptions,
  ): Promise<Entry | undefined> {
    const sentAt = this.tiers.node.clock.now();
    const { entry: held } = await l2.atomic(key, options, (entries, call) =>
      entries.read(key, call),
    );
    if (l2.decoder.isOtherVersion(held, options)) return undefined;
    checkClasses(
      held && held.freshFor > 0
        ? l2.decoder.inspectLive(key, held, options)?.unknownClass
        : undefined,
    );
    const state = await this.tiers.propagator.afterMarking(['drop', key], options, () =>
      l2.atomic(key, options, (entries, call) => entries.pull(key, call)),
    );
    const entry = l2.decoder.toEntry(key, state, options, sentAt, this.tiers.l1.revision);
    await this.changed(key, 'delete', options);
    return entry && !entry.isError && entry.staleAt > Math.floor(sentAt) ? entry : undefined;
  }

  private l2For(options: ResolvedEntryOptions): L2Tier | undefined {
    return writesL2(options) ? this.tiers.l2 : undefined;
  }

  /** L2 does not know which entries tags or a clear have killed, so those are replaced by version. */
  private async decide(
    l2: L2Tier,
    method: 'add' | 'increment',
    key: string,
    first: NewEntry,
    options: ResolvedEntryOptions,
  ): Promise<{ stored: StoredEntry | undefined; isOwn: boolean }> {
    for (let replace = 0, entry = first; ;) {
      const { entry: stored } = await l2.atomic(key, options, (entries, call, stamp) =>
        entries[method](key, entry, replace, call, stamp),
      );
      const isOwn = stored?.version === entry.version;
      if (!stored || (isOwn && !l2.placement.stamp) || l2.decoder.inspectLive(key, stored, options))
        return { stored, isOwn };
      replace = stored.version;
      // Other nodes may have found this one dead too, and must not replace its successor.
      if (isOwn) entry = { ...entry, version: nextVersion() };
    }
  }

  private changed(
    key: string,
    event: 'set' | 'delete',
    options: ResolvedEntryOptions,
  ): Promise<unknown> {
    this.tiers.l1.invalidate(key, 'delete');
    this.tiers.node.events.emit[event]?.({ key });
    return this.tiers.propagator.announceWrite(['drop', key], options);
  }

  private freshInL1(key: string, options: ResolvedEntryOptions): Entry | undefined {
    const entry = this.tiers.l1.use(key, options);
    return entry && !entry.isError && this.tiers.node.clock.now() < entry.staleAt
      ? entry
      : undefined;
  }

  private putInL1(entry: Entry, options: ResolvedEntryOptions): Promise<unknown> {
    this.tiers.l1.write(entry, options);
    this.tiers.node.events.emit.set?.({ key: entry.key });
    return this.tiers.propagator.announceWrite(['drop', entry.key], options, 'publish');
  }

  /** `first` is the entry to store if the key has none. */
  private async incrementInL1(
    first: Entry,
    by: number,
    options: ResolvedEntryOptions,
  ): Promise<number> {
    const held = this.freshInL1(first.key, options);
    const before = held ? this.tiers.builder.copy(held) : 0;
    if (typeof before !== 'number' || !Number.isFinite(before)) throw notANumber(first.key);
    await this.putInL1(held ? held.with(before + by) : first, options);
    return before + by;
  }
}

/** No load follows a `pull` to teach this node a class, so the value would be lost. */
function checkClasses(unknown: string | undefined): void {
  if (!unknown) return;
  const [name] = unknown.split('#');
  throw new SerializationError(
    'value',
    `this node cannot rebuild its ${name}, so it was not pulled. Add ${name} to \`classes\` on every node.`,
  );
}

/** A tracked entry vanishes while the database is out of reach, and an atomic call must not. */
function withoutTracking(options: ResolvedEntryOptions, method: string): ResolvedEntryOptions {
  if (!options.tags.some(isTrackingTag)) return options;
  throw new ConfigurationError(
    `${method}() cannot take \`rowTag\` or \`tableTag\`. Use set() or getOrSet(), or a tag of your own.`,
  );
}

function notANumber(key: string): ConfigurationError {
  return new ConfigurationError(
    `Cannot increment "${givenName(key)}": it holds a value that is not a number. Delete it, or use another key.`,
  );
}
