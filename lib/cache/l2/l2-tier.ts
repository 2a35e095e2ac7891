import type { Claim, Invalidation, KeyState, StoredEntry } from '../../protocol/ports.js';
import type { L2Connection } from '../../remote/remote.js';
import type { NodeContext } from '../../support/context.js';
import { ignore, messageOf } from '../../support/errors.js';
import { UnknownClassError } from '../../values/type-registry.js';
import type { PendingWrites } from './pending-writes.js';
import type { EntryCodec } from '../entry/entry-codec.js';
import { Entry } from '../entry/entry.js';
import type { Watch } from '../l1/fences.js';
import { trustOf } from '../entry/lifetime.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { LogMirror } from './log-mirror.js';
import { notifies, writesL1, type ResolvedEntryOptions } from '../options/resolved-options.js';

export interface Lookup {
  readonly state: KeyState;
  /** The entry that L2 holds, fresh or stale, if this node can use it. */
  readonly entry: Entry | undefined;
}

export interface SharedTierParts {
  readonly node: NodeContext;
  readonly l2: L2Connection;
  readonly l1: L1Tier;
  readonly mirror: LogMirror;
  readonly pending: PendingWrites;
  readonly codec: EntryCodec;
  readonly defaultTrust: number;
}

/** Reads L2, judges what it finds, and brings L1 into line with it. */
export class L2Tier {
  readonly l2: L2Connection;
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
    options: ResolvedEntryOptions,
    reads: boolean,
    claim?: Claim,
  ): Promise<Lookup | undefined> {
    const { node, l1, pending, mirror } = this.parts;
    const { breaker, store } = this.l2;
    const { key } = watch;
    watch.restart();
    const writing = pending.underWay(key);
    if (writing) await writing;
    if (!breaker.available || pending.distrusts(key)) {
      if (options.l2.rethrow) throw breaker.unavailable();
      return undefined;
    }

    const revision = l1.revision;
    const sentAt = node.clock.now();
    let state: KeyState | undefined;
    try {
      const asked = breaker.call(
        (call) => (claim ? store.entries.claim(key, claim, call) : store.entries.read(key, call)),
        options.l2.hardTimeout,
      );
      const patient =
        options.l2.softTimeout === Infinity || !options.failSafe.enabled || !l1.find(key);
      state = await (patient ? asked : this.within(options.l2.softTimeout, asked));
      if (state && !mirror.covers(state.position)) await mirror.reach(state.position);
    } catch (error) {
      state = undefined;
      if (options.l2.rethrow) throw error;
    } finally {
      // The claim may have got through, and others would wait for a load that has no lease.
      if (!state && claim) void this.release(key, claim.token, false, options);
    }
    if (!state) return undefined;
    if (!reads) return { state, entry: undefined };

    const entry = this.toEntry(key, state, options, sentAt, revision);
    this.reconcile(watch, entry, options);
    if (entry) node.events.emit.l2Hit?.({ key, stale: entry.staleAt <= sentAt });
    else node.events.emit.l2Miss?.({ key });
    return { state, entry };
  }

  /** What tags, clears and this node's own unconfirmed writes have done to a stored entry. */
  private judge(tags: readonly string[], { logPosition }: StoredEntry): Invalidation | undefined {
    const logged = this.mirror.invalidationSince(tags, logPosition);
    return logged === 'delete' ? logged : (this.parts.pending.invalidationOf(tags) ?? logged);
  }

  /** The state's entry as L1 would hold it. Undefined if it is absent, dead or unreadable. */
  toEntry(
    key: string,
    state: KeyState,
    options: ResolvedEntryOptions,
    sentAt: number,
    revision: number,
  ): Entry | undefined {
    const stored = state.entry;
    if (state.damaged) this.reportUnreadable(key, new TypeError('it is not a cache entry'));
    if (!stored || stored.logPosition.generation !== this.mirror.position.generation)
      return undefined;
    try {
      const content = this.parts.codec.decode(stored);
      const verdict = this.judge(content.tags, stored);
      if (verdict === 'delete') return undefined;
      // L2 measured what is left after the request was sent, so from the send it errs short.
      const { freshFor, keepFor } = stored;
      const lifetime = { freshFor, keepFor, trustFor: trustOf(options, this.parts.defaultTrust) };
      const entry = new Entry(key, content, lifetime, sentAt, revision, options.l1.size);
      if (verdict === 'expire') {
        entry.expire(
          sentAt - Math.max(0, state.now - this.mirror.expiredAt(content.tags, stored.logPosition)),
        );
      }
      return entry;
    } catch (error) {
      this.reportUnreadable(key, error);
      return undefined;
    }
  }

  /** Resolves to whether L2 answered. If it did not, the lease runs out by itself. */
  async release(
    key: string,
    token: number,
    keepTicket: boolean,
    options: ResolvedEntryOptions,
  ): Promise<boolean> {
    const { breaker, store } = this.l2;
    if (!breaker.available) return false;
    const released = breaker.call(
      (call) => store.entries.release(key, token, keepTicket, call),
      breaker.timeout,
      notifies(options),
    );
    return (await released.then(() => true, ignore)) ?? false;
  }

  private reconcile(watch: Watch, entry: Entry | undefined, options: ResolvedEntryOptions): void {
    const { l1, node } = this.parts;
    if (watch.overwritten) return;
    const held = l1.memory.peek(watch.key);
    if (entry && watch.intact && writesL1(options)) return l1.admit(entry, options);
    if (!held || held.version < 0 || held.version === entry?.version) return;
    // What L2 no longer has may have been deleted, so it must not stay on as a fallback.
    if ((options.l2.write && watch.intact) || l1.isSuspect(held, node.clock.now())) {
      l1.memory.delete(watch.key);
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
