import type { Claim, Invalidation, Reading, StoredEntry } from '../../protocol/ports.js';
import type { L2 } from '../../remote/remote.js';
import type { NodeContext } from '../../support/context.js';
import { ignore, messageOf } from '../../support/errors.js';
import { UnknownClassError } from '../../values/type-registry.js';
import type { Debts } from './debts.js';
import type { EntryCodec } from '../entry/entry-codec.js';
import { Entry } from '../entry/entry.js';
import type { Watch } from '../l1/fences.js';
import { trustOf } from '../entry/lifetime.js';
import type { LocalTier } from '../l1/local-tier.js';
import type { LogMirror } from './log-mirror.js';
import { notifies, writesL1, type Policy } from '../options/policy.js';

export interface Lookup {
  readonly reading: Reading;
  /** The entry that L2 holds, fresh or stale, if this node can use it. */
  readonly entry: Entry | undefined;
}

export interface SharedTierParts {
  readonly node: NodeContext;
  readonly l2: L2;
  readonly local: LocalTier;
  readonly mirror: LogMirror;
  readonly debts: Debts;
  readonly codec: EntryCodec;
  readonly defaultTrust: number;
}

/** Reads L2, judges what it finds, and brings L1 into line with it. */
export class SharedTier {
  readonly l2: L2;
  readonly mirror: LogMirror;

  constructor(private readonly parts: SharedTierParts) {
    this.l2 = parts.l2;
    this.mirror = parts.mirror;
  }

  /**
   * With a claim, also asks for the lease. Undefined if L2 cannot answer, or cannot be trusted
   * for this key; with `l2.rethrow` that throws instead. `reads`: whether the entry is wanted.
   */
  async look(
    watch: Watch,
    policy: Policy,
    reads: boolean,
    claim?: Claim,
  ): Promise<Lookup | undefined> {
    const { node, local, debts, mirror } = this.parts;
    const { link, store } = this.l2;
    const { key } = watch;
    watch.restart();
    const writing = debts.underWay(key);
    if (writing) await writing;
    if (!link.available || debts.distrusts(key)) {
      if (policy.l2.rethrow) throw link.unavailable();
      return undefined;
    }

    const revision = local.revision;
    const sentAt = node.clock.now();
    let reading: Reading | undefined;
    try {
      const asked = link.call(
        (call) => (claim ? store.entries.claim(key, claim, call) : store.entries.read(key, call)),
        policy.l2.hardTimeout,
      );
      const patient =
        policy.l2.softTimeout === Infinity || !policy.failSafe.enabled || !local.find(key);
      reading = await (patient ? asked : this.within(policy.l2.softTimeout, asked));
      if (reading && !mirror.covers(reading.position)) await mirror.reach(reading.position);
    } catch (error) {
      reading = undefined;
      if (policy.l2.rethrow) throw error;
    } finally {
      // The claim may have got through, and others would wait for a load that has no lease.
      if (!reading && claim) void this.release(key, claim.token, false, policy);
    }
    if (!reading) return undefined;
    if (!reads) return { reading, entry: undefined };

    const entry = this.toEntry(key, reading, policy, sentAt, revision);
    this.reconcile(watch, entry, policy);
    if (entry) node.events.emit.l2Hit?.({ key, stale: entry.staleAt <= sentAt });
    else node.events.emit.l2Miss?.({ key });
    return { reading, entry };
  }

  /** What tags, clears and this node's own unconfirmed writes have done to a stored entry. */
  private judge(tags: readonly string[], { stamp }: StoredEntry): Invalidation | undefined {
    const logged = this.mirror.judge(tags, stamp);
    return logged === 'delete' ? logged : (this.parts.debts.judge(tags) ?? logged);
  }

  /** The reading's entry as L1 would hold it. Undefined if it is absent, dead or unreadable. */
  toEntry(
    key: string,
    reading: Reading,
    policy: Policy,
    sentAt: number,
    revision: number,
  ): Entry | undefined {
    const stored = reading.entry;
    if (reading.damaged) this.reportUnreadable(key, new TypeError('it is not a cache entry'));
    if (!stored || stored.stamp.generation !== this.mirror.position.generation) return undefined;
    try {
      const content = this.parts.codec.decode(stored);
      const verdict = this.judge(content.tags, stored);
      if (verdict === 'delete') return undefined;
      // L2 measured what is left after the request was sent, so from the send it errs short.
      const { freshFor, keepFor } = stored;
      const lifetime = { freshFor, keepFor, trustFor: trustOf(policy, this.parts.defaultTrust) };
      const entry = new Entry(key, content, lifetime, sentAt, revision, policy.l1.size);
      if (verdict === 'expire') {
        entry.expire(
          sentAt - Math.max(0, reading.now - this.mirror.expiredAt(content.tags, stored.stamp)),
        );
      }
      return entry;
    } catch (error) {
      this.reportUnreadable(key, error);
      return undefined;
    }
  }

  /** Resolves to whether L2 answered. If it did not, the lease runs out by itself. */
  async release(key: string, token: number, keepTicket: boolean, policy: Policy): Promise<boolean> {
    const { link, store } = this.l2;
    if (!link.available) return false;
    const released = link.call(
      (call) => store.entries.release(key, token, keepTicket, call),
      link.timeout,
      notifies(policy),
    );
    return (await released.then(() => true, ignore)) ?? false;
  }

  private reconcile(watch: Watch, entry: Entry | undefined, policy: Policy): void {
    const { local, node } = this.parts;
    if (watch.overwritten) return;
    const held = local.memory.peek(watch.key);
    if (entry && watch.intact && writesL1(policy)) return local.admit(entry, policy);
    if (!held || held.version < 0 || held.version === entry?.version) return;
    // What L2 no longer has may have been deleted, so it must not stay on as a fallback.
    if ((policy.l2.write && watch.intact) || local.isSuspect(held, node.clock.now())) {
      local.memory.delete(watch.key);
    }
  }

  private within<T>(timeout: number, work: Promise<T>): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      const timer = this.parts.node.timers.wait(timeout, () => resolve(undefined));
      void work.then(resolve, reject).then(() => timer.cancel());
    });
  }

  private reportUnreadable(key: string, error: unknown): void {
    const { log, events } = this.parts.node;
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
