import { NO_POSITION } from '../../protocol/entry-record.js';
import type {
  Invalidation,
  LoggedChange,
  LogPage,
  LogPosition,
  TagChange,
} from '../../protocol/ports.js';
import type { L2Connection } from '../../remote/shard-breakers.js';
import { BoundedMap } from '../../support/bounded-map.js';
import type { Clock } from '../../support/clock.js';
import { ignore } from '../../support/errors.js';
import type { NodeContext } from '../../node/context.js';
import type { L1Tier } from '../l1/l1-tier.js';
import { TagTable } from '../l1/tag-table.js';

/** Under the 3 s within which a node without a backplane learns of another's write. */
const RECENT = 2500;

/**
 * This node's copy of L2's log of tag invalidations, which says whether an entry from L2 is still good.
 *
 * Notices usually keep it current. Every reply from L2 says where the log stands, so when a
 * notice is late or lost, the copy is completed before it is used. It keeps the latest changes only.
 */
export class LogMirror {
  /** Every change up to here is known. */
  position: LogPosition = NO_POSITION;
  /** The start of the generation that this node's last `clear` began. */
  ownRestart: LogPosition = NO_POSITION;
  private table: TagTable;
  /** The epochs of this node's latest changes, each by the position before it. */
  private readonly own = new BoundedMap<string, number>(1000);
  private pulling: Promise<void> | undefined;
  private nextPull: Promise<void> | undefined;
  /** When the last call was sent whose answer the copy covers. */
  private confirmedAt = -Infinity;
  private lostAt = -Infinity;
  /** Signs of a generation that the copy may not have, and how many of them came before that call. */
  private staleSignals = 1;
  private confirmedSignals = 0;

  constructor(
    private readonly clock: Clock,
    private readonly l2: L2Connection,
    private readonly capacity: number,
    /** Told of what is learned. Undefined with `ignoreIncomingNotices`. */
    private readonly l1: L1Tier | undefined,
    private readonly node: Pick<NodeContext, 'prefixes' | 'tracking'>,
  ) {
    this.table = new TagTable(capacity);
  }

  /** Whether the log may be in a generation that the copy has not seen. */
  get isBehind(): boolean {
    return this.confirmedSignals < this.staleSignals;
  }

  get isRecent(): boolean {
    return this.clock.now() - this.confirmedAt < RECENT && !this.mayHaveMissedNotices;
  }

  get mayHaveMissedNotices(): boolean {
    return this.confirmedAt < this.lostAt;
  }

  /** Whether changes after this position have been dropped from the copy. The log may still have them. */
  hasForgotten({ generation, epoch }: LogPosition): boolean {
    return epoch < this.table.floor && generation === this.position.generation;
  }

  /** A `clear` has been sent, or heard of. */
  noteClear(): void {
    this.staleSignals++;
  }

  /** Notices have been lost, so the copy is not recent until it has read the log again. */
  noteLoss(): void {
    this.lostAt = this.clock.now();
  }

  /** Asks where the log stands, and completes the copy up to there. */
  async confirm(timeout?: number): Promise<LogPosition> {
    const { breaker, store } = this.l2;
    const [sentAt, staleSignals] = [this.clock.now(), this.staleSignals];
    const position = await breaker.log.call((call) => store.log.position(call), timeout);
    if (!this.covers(position)) await this.reach(position);
    this.noteConfirmed(sentAt, staleSignals);
    return position;
  }

  covers({ generation, epoch }: LogPosition): boolean {
    return generation === this.position.generation && epoch <= this.position.epoch;
  }

  invalidationSince(tags: readonly string[], logPosition: LogPosition): Invalidation | undefined {
    return logPosition.generation === this.position.generation
      ? this.table.invalidationSince(tags, logPosition.epoch)
      : 'delete';
  }

  culprit(tags: readonly string[], { generation, epoch }: LogPosition): string | undefined {
    return generation === this.position.generation ? this.table.culprit(tags, epoch) : undefined;
  }

  /** By the store's clock, of which an epoch is about the microseconds. */
  expiredAt(tags: readonly string[], logPosition: LogPosition): number {
    return this.table.expiredAt(tags, logPosition.epoch);
  }

  /** Takes in the reply to this node's own write. */
  learnOwn(change: LoggedChange): void {
    this.own.set(`${change.generation} ${change.previous}`, change.epoch);
    this.learn(change);
  }

  /** The position after up to `count` changes of this node's that directly follow `from`. */
  skipOwn({ generation, epoch: from }: LogPosition, count: number): LogPosition {
    let epoch = from;
    for (let left = count; left > 0; left--)
      epoch = this.own.get(`${generation} ${epoch}`) ?? epoch;
    return { generation, epoch };
  }

  /** Takes in a change that came as a notice. */
  learn(change: LoggedChange): void {
    if (this.covers(change)) return;
    const { generation, epoch } = this.position;
    if (change.generation === generation) {
      this.record(change);
    } else {
      this.noteClear();
      // Its notice is acknowledged before the copy has caught up (G3).
      this.node.tracking.feed?.noteInvalidation(change.tag);
      this.l1?.invalidateTag(change.tag, change.mode);
    }
    if (change.generation === generation && change.previous === epoch) {
      this.position = { generation, epoch: change.epoch };
    } else {
      this.sync().catch(ignore);
    }
  }

  async reach(position: LogPosition): Promise<void> {
    await this.pulling;
    if (!this.covers(position)) await this.sync();
  }

  /** Reads the log as it stands at some moment after this call. */
  sync(): Promise<void> {
    if (!this.pulling)
      return (this.pulling = this.pull().finally(() => (this.pulling = undefined)));
    return (this.nextPull ??= this.pulling
      .finally(() => (this.nextPull = undefined))
      .then(() => this.sync()));
  }

  private async pull(): Promise<void> {
    const { breaker, store } = this.l2;
    for (;;) {
      const from = this.position;
      const [sentAt, staleSignals] = [this.clock.now(), this.staleSignals];
      const page = await breaker.log.call((call) => store.log.since(from, call, this.capacity));
      if (page.generation === from.generation && page.epoch < from.epoch) {
        // A failover lost the end of the log. Nothing read from the old primary can be relied on.
        this.position = NO_POSITION;
        continue;
      }
      this.apply(page);
      if (!page.more) return this.noteConfirmed(sentAt, staleSignals);
    }
  }

  private noteConfirmed(sentAt: number, staleSignals: number): void {
    this.confirmedAt = Math.max(this.confirmedAt, sentAt);
    this.confirmedSignals = Math.max(this.confirmedSignals, staleSignals);
  }

  private apply(page: LogPage): void {
    if (page.generation !== this.position.generation) {
      this.table = new TagTable(this.capacity);
      this.position = { generation: page.generation, epoch: 0 };
      this.l1?.noteRemoteClear();
    }
    if (page.floor > this.position.epoch) this.l1?.invalidateAllTags();
    this.table.raiseFloor(page.floor);
    for (const change of page.changes) this.record(change);
    this.position = {
      generation: page.generation,
      epoch: Math.max(page.epoch, this.position.epoch),
    };
  }

  private record({ tag, mode, epoch }: TagChange): void {
    if (!this.table.record(tag, mode, epoch, epoch / 1000)) return;
    this.node.prefixes.noteLogged(tag);
    this.node.tracking.feed?.noteInvalidation(tag);
    this.l1?.invalidateTag(tag, mode);
  }
}
