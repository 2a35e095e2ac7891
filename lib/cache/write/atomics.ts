import type { NewEntry, Reading, StoreCall, StoredEntry } from '../../protocol/ports.js';
import { ConfigurationError, SerializationError } from '../../support/errors.js';
import type { Draft } from '../entry/drafts.js';
import type { Entry } from '../entry/entry.js';
import type { CacheParts } from '../parts.js';
import { notifies, writesL2, type Policy } from '../options/policy.js';
import type { SharedTier } from '../l2/shared-tier.js';
import type { Writer } from './writer.js';

/** `add`, `pull` and `increment`: decided in L2 when there is one, and otherwise in L1. */
export class Atomics {
  constructor(
    private readonly parts: CacheParts,
    private readonly writer: Writer,
  ) {}

  async add(key: string, value: unknown, policy: Policy): Promise<boolean> {
    const draft = this.writer.draft(key, value, policy);
    if (!draft) return false;
    const shared = this.decider(policy);
    if (!shared) return !this.freshInL1(key) && this.putInL1(draft, policy).then(() => true);

    const stored = await this.decide(shared, 'add', key, draft.stored!, policy);
    const added = stored?.version === draft.entry.version;
    if (added) await this.changed(key, 'set', policy);
    return added;
  }

  async increment(key: string, by: number, policy: Policy): Promise<number> {
    const draft = this.writer.draft(key, by, { ...policy, clone: true })!;
    const shared = this.decider(policy);
    if (!shared) return this.incrementInL1(draft, by, policy);

    const stored = await this.decide(shared, 'increment', key, draft.stored!, policy);
    if (stored && stored.count === undefined) throw notANumber(key);
    await this.changed(key, 'set', policy);
    return stored?.count ?? by;
  }

  async pull(key: string, policy: Policy): Promise<Entry | undefined> {
    const { node, local } = this.parts;
    const shared = this.decider(policy);
    if (!shared) {
      const entry = this.freshInL1(key);
      await this.writer.invalidate([key], 'delete', policy);
      return entry;
    }
    const { entries } = shared.l2.store;
    const sentAt = node.clock.now();
    this.checkClasses(
      await this.ask(shared, key, policy, (call) => entries.read(key, call)),
      shared,
    );
    const reading = await this.ask(shared, key, policy, (call) => entries.pull(key, call));
    const entry = shared.toEntry(key, reading, policy, sentAt, local.revision);
    await this.changed(key, 'delete', policy);
    return entry && !entry.isError && entry.staleAt > Math.floor(sentAt) ? entry : undefined;
  }

  /** No load follows a `pull` to teach this node a class, so the value would be lost. */
  private checkClasses({ entry }: Reading, { mirror }: SharedTier): void {
    const about = entry && entry.freshFor > 0 && this.parts.codec.inspect(entry);
    if (!about || about.isError || !about.unknownClass || mirror.judge(about.tags, entry.stamp))
      return;
    const [name] = about.unknownClass.split('#');
    throw new SerializationError(
      'value',
      `this node cannot rebuild its ${name}, so it was not pulled. Add ${name} to \`classes\` on every node.`,
    );
  }

  private decider(policy: Policy): SharedTier | undefined {
    return writesL2(policy) ? this.parts.shared : undefined;
  }

  /** L2 does not know which entries tags or a clear have killed, so those are replaced by version. */
  private async decide(
    shared: SharedTier,
    method: 'add' | 'increment',
    key: string,
    entry: NewEntry,
    policy: Policy,
  ): Promise<StoredEntry | undefined> {
    const { entries } = shared.l2.store;
    for (let replace = 0; ;) {
      const { entry: stored } = await this.ask(shared, key, policy, (call) =>
        entries[method](key, entry, replace, call),
      );
      if (!stored || stored.version === entry.version) return stored;
      const about = this.parts.codec.inspect(stored);
      if (about && !about.isError && !shared.mirror.judge(about.tags, stored.stamp)) return stored;
      replace = stored.version;
    }
  }

  private async ask(
    shared: SharedTier,
    key: string,
    policy: Policy,
    run: (call: StoreCall) => Promise<Reading>,
  ): Promise<Reading> {
    const { debts, recovery, local } = this.parts;
    const { link } = shared.l2;
    const writing = debts.underWay(key);
    if (writing) await writing;
    // A replay that came later would undo the decision.
    const owes = (): boolean => debts.distrusts(key) || debts.tags.size > 0;
    if (owes()) await recovery.replay();
    if (owes()) throw link.unavailable();
    try {
      const reading = await link.call(run, policy.l2.hardTimeout, notifies(policy));
      const stamp = reading.entry?.stamp ?? reading.position;
      if (!shared.mirror.covers(reading.position)) await shared.mirror.reach(reading.position);
      // The entry may be of a newer generation than the position that came with it.
      if (!shared.mirror.covers(stamp)) await shared.mirror.sync();
      return reading;
    } catch (error) {
      local.invalidate(key, 'delete', true);
      throw error;
    }
  }

  private changed(key: string, event: 'set' | 'delete', policy: Policy): Promise<void> {
    const { local, node, propagator } = this.parts;
    local.invalidate(key, 'delete', true);
    node.events.emit[event]?.({ key });
    return propagator.tell(['drop', key], policy, true);
  }

  private freshInL1(key: string): Entry | undefined {
    const entry = this.parts.local.find(key, true);
    return entry && !entry.isError && this.parts.node.clock.now() < entry.staleAt
      ? entry
      : undefined;
  }

  private putInL1({ entry }: Draft, policy: Policy): Promise<void> {
    const { fences, local, node, propagator } = this.parts;
    fences.overtake(entry.key, true);
    local.admit(entry, policy);
    node.events.emit.set?.({ key: entry.key });
    return propagator.tell(['drop', entry.key], policy, false);
  }

  private async incrementInL1(draft: Draft, by: number, policy: Policy): Promise<number> {
    const { key } = draft.entry;
    const held = this.freshInL1(key);
    const before = held ? this.parts.codec.open(held, true) : 0;
    if (typeof before !== 'number' || !Number.isFinite(before)) throw notANumber(key);
    await this.putInL1(held ? { entry: held.with(before + by), stored: undefined } : draft, policy);
    return before + by;
  }
}

function notANumber(key: string): ConfigurationError {
  return new ConfigurationError(
    `Cannot increment "${key}": it holds a value that is not a number. Delete it, or use another key.`,
  );
}
