import {
  ANY_VERSION,
  StoreRefusal,
  type Claim,
  type EntryStore,
  type KeyState,
  type LeaseGrant,
  type LogPosition,
  type Renewal,
  type StoreCall,
  type StoredEntry,
} from '../../protocol/ports.js';
import type { CircuitBreaker } from '../../remote/circuit-breaker.js';
import type { L2Connection } from '../../remote/shard-breakers.js';
import type { NodeContext } from '../../node/context.js';
import { ignore } from '../../support/errors.js';
import { nextToken } from '../../support/ids.js';
import type { Entry } from '../entry/entry.js';
import { Watch } from '../l1/fences.js';
import type { L1Tier } from '../l1/l1-tier.js';
import { notifies, writesL1, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { L2Decoder } from './l2-decoder.js';
import type { LogMirror } from './log-mirror.js';
import type { LogPlacement } from './log-placement.js';
import type { PendingWrites } from './pending-writes.js';
import type { Propagator } from './propagator.js';

/** What a key holds in L2. */
export interface Lookup {
  readonly state: KeyState;
  /** The entry, fresh or stale, if this node can use it. */
  readonly entry: Entry | undefined;
  /** L2 has no room for a lease. */
  readonly isLeaseRefused?: boolean;
}

/** Reads L2, checks what it finds against the log of tags, and brings L1 into line with it. */
export class L2Tier {
  constructor(
    private readonly node: NodeContext,
    readonly connection: L2Connection,
    private readonly l1: L1Tier,
    readonly mirror: LogMirror,
    readonly decoder: L2Decoder,
    private readonly pending: PendingWrites,
    private readonly propagator: Propagator,
    readonly placement: LogPlacement,
  ) {}

  breakerOf(key: string): CircuitBreaker {
    return this.connection.breaker.of('entries', key);
  }

  /** False while the circuit breaker of the key's shard is open. */
  isAvailable(key: string): boolean {
    return this.breakerOf(key).available;
  }

  /** Keeps the mirror up with the log, in case a notice was lost. */
  followLog(): void {
    if (this.connection.breaker.log.available) this.mirror.sync().catch(ignore);
  }

  /**
   * With a claim, also asks for the lease. Undefined if L2 cannot answer, or cannot be trusted
   * for this key; with `l2.rethrow` that throws instead.
   */
  async read(
    watch: Watch,
    options: ResolvedEntryOptions,
    claim?: Claim,
  ): Promise<Lookup | undefined> {
    const { node, l1, pending, mirror } = this;
    const { store } = this.connection;
    const { key } = watch;
    watch.restart();
    // G2, G6: L2 is asked only after it has confirmed this node's own writes to the key.
    const writing = pending.underWay(key);
    if (writing) await writing;
    const breaker = this.breakerOf(key);
    if (!breaker.available || pending.distrusts(key)) {
      if (options.l2.rethrow) throw breaker.unavailable();
      return undefined;
    }

    const revision = l1.revision;
    const { clearsEnqueued } = pending;
    const sentAt = node.clock.now();
    let state: KeyState | undefined;
    try {
      const run = (call: StoreCall): Promise<KeyState> =>
        claim ? store.entries.claim(key, claim, call) : store.entries.read(key, call);
      const asked = this.placement.read(key, options, run);
      const waitsInFull =
        options.l2.softTimeout === Infinity || !options.failSafe.enabled || !l1.find(key, options);
      state = await (waitsInFull ? asked : this.within(options.l2.softTimeout, asked));
      if (state && !mirror.covers(state.position)) await mirror.reach(state.position);
      if (state?.entry && mirror.hasForgotten(state.entry.logPosition))
        state = await this.checkInLog(key, state, options);
      const catchingUp =
        node.tracking.feed &&
        state?.entry &&
        node.tracking.ready(this.decoder.tagsOf(key, state.entry));
      if (catchingUp) await catchingUp;
      if (pending.clearsEnqueued !== clearsEnqueued) throw breaker.unavailable();
    } catch (error) {
      state = undefined;
      if (options.l2.rethrow) throw error;
      if (claim && (error as Error).cause instanceof StoreRefusal)
        return this.readWithoutLease(watch, options, claim);
    } finally {
      // The claim may have got through, and others would wait for a load that has no lease.
      if (!state && claim) void this.sendRelease(key, claim.token, 'drop ticket', options);
    }
    if (!state) return undefined;
    if (claim?.unusableVersion === ANY_VERSION) return { state, entry: undefined };

    const entry = this.decoder.toEntry(key, state, options, sentAt, revision);
    this.reconcile(watch, state, entry, options);
    if (entry) node.events.emit.l2Hit?.({ key, stale: entry.staleAt <= sentAt });
    else node.events.emit.l2Miss?.({ key });
    return { state, entry };
  }

  /** As `read`, for a caller that has no watch of its own on the key. */
  readOnce(key: string, options: ResolvedEntryOptions): Promise<Lookup | undefined> {
    const watch = new Watch(key, this.l1.fences);
    return this.read(watch, options).finally(() => watch.close());
  }

  /** The right to fill the key, without the lease that others wait for. Rejects if L2 does not answer. */
  async takeTicket(
    key: string,
    options: ResolvedEntryOptions,
  ): Promise<{ grant: LeaseGrant; held: StoredEntry | undefined }> {
    const { store } = this.connection;
    const claim = { token: nextToken(), unusableVersion: ANY_VERSION, takeOverFrom: 0 };
    const run = (call: StoreCall): Promise<KeyState> =>
      Promise.all([
        store.entries.claim(key, claim, call),
        store.entries.release(key, claim.token, true, call),
      ]).then(([state]) => state);
    const { ticket, position, entry } = await this.placement.read(key, options, run);
    return { grant: { token: claim.token, ticket, logPosition: position }, held: entry };
  }

  /** Resolves to whether the key still had that entry, fresh. Rejects if L2 does not answer. */
  touch(key: string, renewal: Renewal, options: ResolvedEntryOptions): Promise<boolean> {
    const { store } = this.connection;
    return this.placement.call(key, options, (call) => store.entries.touch(key, renewal, call));
  }

  /** Rejects if L2 does not answer. */
  remove(key: string, options: ResolvedEntryOptions): Promise<void> {
    const { store } = this.connection;
    return this.placement.call(key, options, (call) =>
      store.entries.invalidate(key, 'delete', call),
    );
  }

  /** False if the ticket is gone. Undefined if L2 did not answer. */
  renew(key: string, grant: LeaseGrant): Promise<boolean | undefined> {
    const { store } = this.connection;
    const renewing = this.breakerOf(key).call((call) => store.entries.renew(key, grant, call));
    return renewing.catch(ignore);
  }

  /** Ends a lease, and wakes the loads that wait for it on every node. */
  async release(
    key: string,
    token: number,
    ticket: TicketFate,
    options: ResolvedEntryOptions,
  ): Promise<void> {
    if (!(await this.sendRelease(key, token, ticket, options))) return;
    this.l1.wake(key);
    await this.propagator.announce(['free', key], options).catch(ignore);
  }

  /** A call whose outcome only L2 can decide. Throws `StoreUnavailableError`. */
  async atomic(
    key: string,
    options: ResolvedEntryOptions,
    run: (entries: EntryStore, call: StoreCall, stamp?: LogPosition) => Promise<KeyState>,
  ): Promise<KeyState> {
    const { pending, mirror } = this;
    const { store } = this.connection;
    const writing = pending.underWay(key);
    if (writing) await writing;
    // A replay that came later would undo the decision.
    const mustReplay = (): boolean => pending.distrusts(key) || pending.tags.size > 0;
    if (mustReplay()) await this.propagator.recovery.replay();
    const breaker = this.breakerOf(key);
    if (mustReplay()) throw breaker.unavailable();
    try {
      const { stamp: own } = this.placement;
      const state = await this.placement.decide(key, options, (call) =>
        run(store.entries, call, own),
      );
      if (!mirror.covers(state.position)) await mirror.reach(state.position);
      const stamp = state.entry?.logPosition;
      if (!stamp) return state;
      // The entry may be of a newer generation than the position that came with it.
      if (stamp.generation !== mirror.position.generation) await mirror.sync();
      return mirror.hasForgotten(stamp) ? await this.checkInLog(key, state, options) : state;
    } catch (error) {
      this.l1.invalidate(key, 'delete');
      throw error;
    }
  }

  /** A full L2 can still say that an entry in L1 is gone. */
  private async readWithoutLease(
    watch: Watch,
    options: ResolvedEntryOptions,
    { unusableVersion }: Claim,
  ): Promise<Lookup | undefined> {
    const found = unusableVersion === ANY_VERSION ? undefined : await this.read(watch, options);
    return found && { ...found, isLeaseRefused: true };
  }

  /** For an entry that is older than all that the mirror remembers. If its tags are clean, it gets a later stamp. */
  private async checkInLog(
    key: string,
    state: KeyState,
    { l2 }: ResolvedEntryOptions,
  ): Promise<KeyState> {
    const { breaker, store } = this.connection;
    const stored = state.entry!;
    const tags = this.decoder.tagsOf(key, stored);
    if (tags.length === 0 || !store.stamps) return state;
    const { logPosition: from, version } = stored;
    const to = this.mirror.position;
    if (await breaker.log.call((call) => store.log.supersedes(from, tags, call), l2.hardTimeout))
      return state;
    // This spares its next reader the question.
    this.breakerOf(key)
      .call((call) => store.stamps!.restamp(key, version, from, to, call))
      .catch(ignore);
    return { ...state, entry: { ...stored, logPosition: to } };
  }

  /** Resolves to whether L2 answered. If it did not, the lease runs out by itself. */
  private sendRelease(
    key: string,
    token: number,
    ticket: TicketFate,
    options: ResolvedEntryOptions,
  ): Promise<boolean> {
    const { store } = this.connection;
    const breaker = this.breakerOf(key);
    const released = breaker.call(
      (call) => store.entries.release(key, token, ticket === 'keep ticket', call),
      breaker.timeout,
      notifies(options),
    );
    return released.then(
      () => true,
      () => false,
    );
  }

  private reconcile(
    watch: Watch,
    state: KeyState,
    entry: Entry | undefined,
    options: ResolvedEntryOptions,
  ): void {
    const { l1, node } = this;
    const held = l1.memory.peek(watch.key);
    // This node's own write is newer than the answer. Its own `expire` keeps the old entry, which may be gone.
    if (watch.wasWrittenHere && !(held && held.staleAt <= node.clock.now())) return;
    // G2: what was read goes into L1 only if the key's fence has not moved since the read began.
    if (entry && watch.isUnchanged && writesL1(options)) return l1.admit(entry, options);
    if (!held || held.isLocal) return;
    if (held.version === entry?.version) {
      // It may have been expired while this node was not listening.
      if (entry.staleAt <= node.clock.now()) held.expire(entry.staleAt);
      return;
    }
    if (held.valueVersion !== options.version) return;
    // What L2 no longer has may have been deleted, so it must not stay on as a fallback (G8).
    const isGone =
      options.l2.write && watch.isUnchanged && !this.decoder.isOtherVersion(state.entry, options);
    if (isGone || l1.isSuspect(held, node.clock.now())) {
      l1.memory.delete(watch.key);
      l1.departures.forget(watch.key);
    }
  }

  private within<T>(timeout: number, work: Promise<T>): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      const timer = this.node.timers.wait(timeout, () => resolve(undefined));
      void work.then(resolve, reject).then(() => timer.cancel());
    });
  }
}

/** Whether a load that gives up its lease may still store, should it finish first. */
export type TicketFate = 'keep ticket' | 'drop ticket';
