import { randomInt } from 'node:crypto';
import type { AckNotice } from '../protocol/notices.js';
import { LEASE_HOLDERS, NOTICE_LOST, type Mark, type StoreCall } from '../protocol/ports.js';
import { BoundedMap } from '../support/bounded-map.js';
import type { Timer } from '../support/clock.js';
import type { NodeContext } from '../node/context.js';
import { ignore } from '../support/errors.js';
import { outsideAsyncContext } from '../support/timers.js';
import type { BackplaneClient } from './backplane-client.js';
import type { CircuitBreaker } from './circuit-breaker.js';
import type { L2Connection } from './shard-breakers.js';

/** How long a node may serve from L1 after it has asked to, and so the longest that a write waits. */
export const L1_LEASE = 440;
/** L2 lists a holder for a little longer, since some stores can only estimate their clock. */
const LISTED_FOR = L1_LEASE + 20;
const RENEW_EVERY = 140;
/** A node that has served no hit for this many renewals gives its lease up. */
const IDLE_RENEWALS = 7;
/** From this many reads a second on, the lease costs a Cluster fewer commands than it saves. */
const BUSY_READS = 100;
/** How long readers wait for a heartbeat, beyond twice the time that L2 took to answer. */
const HEARTBEAT_GRACE = 100;

/** The cache whose L1 the lease is for. */
export interface LeaseUser {
  /** L1 may be served until this moment. */
  trustUntil(moment: number): void;
  /** Whether L1 has served a hit since the last call. */
  hasServed(): boolean;
  isEmpty(): boolean;
  /** Makes up for the work that a node without a lease leaves undone. Rejects if L2 does not answer. */
  catchUp(): Promise<unknown>;
}

/**
 * A node's right to serve from L1: the reader's half of G3. `NodeWait` is the writer's half.
 *
 * To take the lease, the node lists itself in L2 and then sends itself a heartbeat, which comes back
 * behind all earlier notices. A write reads that list after its notice has gone out. If the node is
 * not listed then, the notice is ahead of its next heartbeat. If it is, the write waits until the
 * node has acknowledged the notice, or until any lease from an earlier heartbeat has run out.
 */
export class L1Lease {
  /** Names this node among the holders. */
  readonly id = randomInt(1, 2 ** 48);
  private user: LeaseUser | undefined;
  private heldUntil = -Infinity;
  /** L2 may list this node, so writers may be waiting for it. */
  private mayBeListed = false;
  /** The last renewal failed or was slow, so readers do not wait for the next. */
  private isUnreliable = false;
  private idleRenewals = 0;
  /** The reads that `noteShardRead` has counted in the second that ends at `until`. */
  private shardReads = { count: 0, until: -Infinity };
  /** Tells the last `NOTICE_LOST` mark that this node has seen from the next. */
  private lastLoss: number | undefined;
  /** The renewal that is under way, as its readers see it. */
  private renewal: Promise<CircuitBreaker | undefined> | undefined;
  private nextRenewal: Timer | undefined;
  private expiry: Timer | undefined;
  /** The messages that this node has been asked to acknowledge, to tell a late one from a lost one. */
  private readonly asked = new BoundedMap<number, true>(5000);
  /** The acknowledgements that are about to be sent, by the writer's address. */
  private readonly owed = new Map<string, number[]>();

  constructor(
    private readonly node: NodeContext,
    private readonly l2: L2Connection,
    private readonly backplane: BackplaneClient,
  ) {
    backplane.listen({
      onGap: () => this.drop(),
      onAckNotice: (notice) => this.acknowledge(notice),
    });
  }

  get isHeld(): boolean {
    return this.node.clock.now() < this.heldUntil;
  }

  serve(user: LeaseUser): void {
    this.user = user;
    this.drop();
  }

  /**
   * Asks for the lease, for a reader that has found an entry in L1. Undefined if the reader should
   * not wait. The promise does not say that the lease was granted. It gives the breaker of the shard
   * that has let the request time out, if one has, so that the reader need not wait for it again.
   */
  acquire(): Promise<CircuitBreaker | undefined> | undefined {
    this.idleRenewals = 0;
    // After a failure, the next try keeps to the schedule.
    if (!this.isUnreliable || !this.nextRenewal) this.startRenewal();
    return this.isUnreliable ? undefined : this.renewal;
  }

  /** Counts a read that the lease would spare a question to the log's shard. A busy node takes the lease, and keeps it. */
  noteShardRead(): void {
    const now = this.node.clock.now();
    if (now >= this.shardReads.until) this.shardReads = { count: 0, until: now + 1000 };
    if (++this.shardReads.count < BUSY_READS) return;
    this.idleRenewals = 0;
    if (!this.isHeld) void this.acquire();
  }

  /** Gives the lease up for good, so that no write waits for a node that has closed. */
  async close(): Promise<void> {
    const { mayBeListed } = this;
    this.drop();
    this.user = undefined;
    this.nextRenewal?.cancel();
    if (!mayBeListed || this.l2.breaker.log.failing) return;
    const { timers } = this.node;
    let timer: Timer | undefined;
    await new Promise<void>((resolve) => {
      timer = timers.orInRealTime('wait', L1_LEASE, resolve);
      // The heartbeat brings in the messages of the writes that still found this node listed.
      void this.release()
        .then((isOff) =>
          isOff && this.backplane.live ? this.backplane.freshHeartbeat() : undefined,
        )
        .then(() => resolve());
    });
    timer!.cancel();
  }

  private startRenewal(): void {
    const { backplane, l2 } = this;
    if (this.renewal || !this.user || !backplane.live || !l2.breaker.log.available) return;
    this.nextRenewal?.cancel();
    this.nextRenewal = undefined;
    const sentAt = this.node.clock.now();
    this.renewal = new Promise((wakeReaders) => {
      void outsideAsyncContext(() => this.renew(sentAt, wakeReaders)).then((isGranted) => {
        this.isUnreliable = !isGranted;
        this.renewal = undefined;
        wakeReaders(undefined);
        this.scheduleRenewal(sentAt);
      });
    });
  }

  /** Resolves to whether the lease was granted. It never rejects. */
  private async renew(
    sentAt: number,
    wakeReaders: (silent: CircuitBreaker | undefined) => void,
  ): Promise<boolean> {
    const { node, backplane, isHeld } = this;
    // A node that hears too late to get a lease would only hold up the writes.
    if (backplane.roundTrip >= L1_LEASE) return backplane.heartbeat().then(() => false);

    const breaker = this.l2.breaker.log;
    let sent: StoreCall | undefined;
    this.mayBeListed = true;
    const listing = breaker.call((call) => this.list(LISTED_FOR, (sent = call)));
    // A node that stays listed need not wait for L2 before it sends its heartbeat.
    const early = isHeld ? backplane.heartbeat() : undefined;
    const giveUp = (): void => wakeReaders(breaker);
    const backstop = node.timers.ifClockStands('background', breaker.timeout, giveUp);
    const answers = await Promise.all([listing, isHeld || this.user!.catchUp()]).catch(ignore);
    backstop.cancel();
    if (!answers) {
      if (sent?.abandoned || node.clock.now() - sentAt >= breaker.timeout) giveUp();
      return false;
    }

    const [listed] = answers;
    const wasListed = listed.some(({ id }) => id === this.id);
    const lastLoss = listed.find(({ id }) => id === NOTICE_LOST)?.until ?? this.lastLoss;
    if (lastLoss !== this.lastLoss) backplane.reportLoss();
    this.lastLoss = lastLoss;
    if (!wasListed) this.drop();
    const grace = HEARTBEAT_GRACE + 2 * (node.clock.now() - sentAt);
    const timer = node.timers.orInRealTime('wait', grace, () => wakeReaders(undefined));
    const heardUpTo = await ((wasListed && early) || backplane.freshHeartbeat());
    timer.cancel();
    // G3: the node is listed, and has applied every notice from before that heartbeat.
    return heardUpTo !== undefined && this.grant(Math.min(sentAt, heardUpTo) + L1_LEASE);
  }

  private grant(until: number): boolean {
    const { clock, timers } = this.node;
    if (!this.user || !this.backplane.live || until <= clock.now()) return false;
    this.user.trustUntil((this.heldUntil = until));
    this.expiry?.cancel();
    // On a clock that stands still it would never end, although L2 has long stopped listing it.
    this.expiry = timers.orInRealTime('background', until - clock.now(), () => this.drop());
    return true;
  }

  private scheduleRenewal(lastSentAt: number): void {
    const { clock, timers } = this.node;
    const delay = Math.max(0, lastSentAt + RENEW_EVERY - clock.now());
    this.nextRenewal = timers.orInRealTime('background', delay, () => {
      this.nextRenewal = undefined;
      this.idleRenewals = this.user?.hasServed() ? 0 : this.idleRenewals + 1;
      if (this.idleRenewals < IDLE_RENEWALS && !this.user?.isEmpty()) return this.startRenewal();
      this.isUnreliable = false;
      this.drop();
      void this.release();
    });
  }

  private drop(): void {
    this.expiry?.cancel();
    this.user?.trustUntil((this.heldUntil = -Infinity));
  }

  /** Takes this node off L2's list. Resolves to whether L2 answered. */
  private async release(): Promise<boolean> {
    const answer = await this.l2.breaker.log.call((call) => this.list(0, call)).catch(ignore);
    if (this.user && !this.renewal && !this.nextRenewal) this.mayBeListed = false;
    return answer !== undefined;
  }

  private list(ttl: number, call: StoreCall): Promise<Mark[]> {
    return this.l2.store.marks.set(LEASE_HOLDERS, this.id, ttl, call);
  }

  /** The other notices of the message have been applied by now. */
  private acknowledge([kind, id, address]: AckNotice): void {
    if (kind === 'ack') return;
    if (kind === 'ask') this.asked.set(id, true);
    else if (this.mayBeListed && !this.asked.get(id)) this.backplane.reportLoss();
    // A write may have found this node listed just before it left, and then sends a reminder.
    if (kind === 'ask' && !this.mayBeListed) return;
    // One message answers all that a writer has sent in a burst.
    if (this.owed.size === 0) void Promise.resolve().then(() => this.sendOwed());
    const ids = this.owed.get(address);
    if (ids) ids.push(id);
    else this.owed.set(address, [id]);
  }

  private sendOwed(): void {
    for (const [address, ids] of this.owed) this.backplane.sendAck(['ack', ids, address, this.id]);
    this.owed.clear();
  }
}
