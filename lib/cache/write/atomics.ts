import type { NewEntry, KeyState, StoreCall, StoredEntry } from '../../protocol/ports.js';
import { ConfigurationError, SerializationError } from '../../support/errors.js';
import type { PreparedEntry } from '../entry/entry-builder.js';
import type { Entry } from '../entry/entry.js';
import type { CacheParts } from '../parts.js';
import { notifies, writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { L2Tier } from '../l2/l2-tier.js';
import type { Writer } from './writer.js';

/** `add`, `pull` and `increment`: decided in L2 when there is one, and otherwise in L1. */
export class Atomics {
  constructor(
    private readonly parts: CacheParts,
    private readonly writer: Writer,
  ) {}

  async add(key: string, value: unknown, options: ResolvedEntryOptions): Promise<boolean> {
    const prepared = this.writer.prepared(key, value, options);
    if (!prepared) return false;
    const shared = this.decider(options);
    if (!shared) return !this.freshInL1(key) && this.putInL1(prepared, options).then(() => true);

    const stored = await this.decide(shared, 'add', key, prepared.stored!, options);
    const added = stored?.version === prepared.entry.version;
    if (added) await this.changed(key, 'set', options);
    return added;
  }

  async increment(key: string, by: number, options: ResolvedEntryOptions): Promise<number> {
    const prepared = this.writer.prepared(key, by, { ...options, clone: true })!;
    const shared = this.decider(options);
    if (!shared) return this.incrementInL1(prepared, by, options);

    const stored = await this.decide(shared, 'increment', key, prepared.stored!, options);
    if (stored && stored.count === undefined) throw notANumber(key);
    await this.changed(key, 'set', options);
    return stored?.count ?? by;
  }

  async pull(key: string, options: ResolvedEntryOptions): Promise<Entry | undefined> {
    const { node, l1 } = this.parts;
    const shared = this.decider(options);
    if (!shared) {
      const entry = this.freshInL1(key);
      await this.writer.invalidate([key], 'delete', options);
      return entry;
    }
    const { entries } = shared.l2.store;
    const sentAt = node.clock.now();
    this.checkClasses(
      await this.ask(shared, key, options, (call) => entries.read(key, call)),
      shared,
    );
    const state = await this.ask(shared, key, options, (call) => entries.pull(key, call));
    const entry = shared.toEntry(key, state, options, sentAt, l1.revision);
    await this.changed(key, 'delete', options);
    return entry && !entry.isError && entry.staleAt > Math.floor(sentAt) ? entry : undefined;
  }

  /** No load follows a `pull` to teach this node a class, so the value would be lost. */
  private checkClasses({ entry }: KeyState, { mirror }: L2Tier): void {
    const about = entry && entry.freshFor > 0 && this.parts.codec.inspect(entry);
    if (
      !about ||
      about.isError ||
      !about.unknownClass ||
      mirror.invalidationSince(about.tags, entry.logPosition)
    )
      return;
    const [name] = about.unknownClass.split('#');
    throw new SerializationError(
      'value',
      `this node cannot rebuild its ${name}, so it was not pulled. Add ${name} to \`classes\` on every node.`,
    );
  }

  private decider(options: ResolvedEntryOptions): L2Tier | undefined {
    return writesL2(options) ? this.parts.shared : undefined;
  }

  /** L2 does not know which entries tags or a clear have killed, so those are replaced by version. */
  private async decide(
    shared: L2Tier,
    method: 'add' | 'increment',
    key: string,
    entry: NewEntry,
    options: ResolvedEntryOptions,
  ): Promise<StoredEntry | undefined> {
    const { entries } = shared.l2.store;
    for (let replace = 0; ;) {
      const { entry: stored } = await this.ask(shared, key, options, (call) =>
        entries[method](key, entry, replace, call),
      );
      if (!stored || stored.version === entry.version) return stored;
      const about = this.parts.codec.inspect(stored);
      if (
        about &&
        !about.isError &&
        !shared.mirror.invalidationSince(about.tags, stored.logPosition)
      )
        return stored;
      replace = stored.version;
    }
  }

  private async ask(
    shared: L2Tier,
    key: string,
    options: ResolvedEntryOptions,
    run: (call: StoreCall) => Promise<KeyState>,
  ): Promise<KeyState> {
    const { pending, recovery, l1 } = this.parts;
    const { breaker } = shared.l2;
    const writing = pending.underWay(key);
    if (writing) await writing;
    // A replay that came later would undo the decision.
    const owes = (): boolean => pending.distrusts(key) || pending.tags.size > 0;
    if (owes()) await recovery.replay();
    if (owes()) throw breaker.unavailable();
    try {
      const state = await breaker.call(run, options.l2.hardTimeout, notifies(options));
      const stamp = state.entry?.logPosition ?? state.position;
      if (!shared.mirror.covers(state.position)) await shared.mirror.reach(state.position);
      // The entry may be of a newer generation than the position that came with it.
      if (!shared.mirror.covers(stamp)) await shared.mirror.sync();
      return state;
    } catch (error) {
      l1.invalidate(key, 'delete', true);
      throw error;
    }
  }

  private changed(
    key: string,
    event: 'set' | 'delete',
    options: ResolvedEntryOptions,
  ): Promise<void> {
    const { l1, node, propagator } = this.parts;
    l1.invalidate(key, 'delete', true);
    node.events.emit[event]?.({ key });
    return propagator.tell(['drop', key], options, true);
  }

  private freshInL1(key: string): Entry | undefined {
    const entry = this.parts.l1.find(key, true);
    return entry && !entry.isError && this.parts.node.clock.now() < entry.staleAt
      ? entry
      : undefined;
  }

  private putInL1({ entry }: PreparedEntry, options: ResolvedEntryOptions): Promise<void> {
    const { fences, l1, node, propagator } = this.parts;
    fences.supersede(entry.key, true);
    l1.admit(entry, options);
    node.events.emit.set?.({ key: entry.key });
    return propagator.tell(['drop', entry.key], options, false);
  }

  private async incrementInL1(
    prepared: PreparedEntry,
    by: number,
    options: ResolvedEntryOptions,
  ): Promise<number> {
    const { key } = prepared.entry;
    const held = this.freshInL1(key);
    const before = held ? this.parts.codec.open(held, true) : 0;
    if (typeof before !== 'number' || !Number.isFinite(before)) throw notANumber(key);
    await this.putInL1(
      held ? { entry: held.with(before + by), stored: undefined } : prepared,
      options,
    );
    return before + by;
  }
}

function notANumber(key: string): ConfigurationError {
  return new ConfigurationError(
    `Cannot increment "${key}": it holds a value that is not a number. Delete it, or use another key.`,
  );
}
