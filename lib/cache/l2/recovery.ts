import type { Notice } from '../../protocol/notices.js';
import type { Invalidation } from '../../protocol/ports.js';
import type { CircuitBreaker } from '../../remote/circuit-breaker.js';
import type { Remote } from '../../remote/remote.js';
import type { NodeContext } from '../../node/context.js';
import { ignore } from '../../support/errors.js';
import {
  BUILT_IN_OPTIONS,
  withoutWaiting,
  type ResolvedEntryOptions,
} from '../options/resolved-options.js';
import type { Overflow, PendingWrites } from './pending-writes.js';
import { wipe } from './purge.js';

export interface RecoverySettings {
  /** 0 turns recovery off. */
  readonly maxPending: number;
  readonly retryDelay: number;
  readonly maxRetries: number;
}

/** Sends a pending write again. */
export interface Replayer {
  invalidate(key: string, mode: Invalidation, options: ResolvedEntryOptions): Promise<boolean>;
  invalidateTag(tag: string, mode: Invalidation, options: ResolvedEntryOptions): Promise<boolean>;
  startGeneration(options: ResolvedEntryOptions): Promise<boolean>;
  publish(notice: Notice, options: ResolvedEntryOptions): Promise<void>;
}

/** One pending write. */
interface Replay {
  /** The breaker of the shard that is to take the write. */
  readonly breaker: CircuitBreaker;
  /** Resolves to whether it was confirmed. */
  send(): Promise<boolean>;
  discard(): unknown;
}

const OVERFLOWS: Record<Overflow, string> = {
  cache: 'the whole cache will be cleared',
  slot: 'the Cluster slots of all further ones will be emptied',
};

/** Replays that are sent at once. */
const WINDOW = 200;

/** Replays the pending writes when L2 is back, as invalidations. Each shard has its own turn. */
export class Recovery {
  /** For the writes that the cache makes by itself. */
  readonly options: ResolvedEntryOptions;
  private scheduled = false;
  private running: Promise<void> | undefined;
  private failedRounds = 0;
  private replayed = 0;

  constructor(
    private readonly node: NodeContext,
    private readonly remote: Remote,
    private readonly pending: PendingWrites,
    private readonly replayer: Replayer,
    private readonly settings: RecoverySettings,
  ) {
    const hardTimeout = remote.l2?.breaker.timeout ?? BUILT_IN_OPTIONS.l2.hardTimeout;
    const l2 = { ...BUILT_IN_OPTIONS.l2, hardTimeout };
    this.options = withoutWaiting({ ...BUILT_IN_OPTIONS, l2 });
    pending.onEnqueue = (overflow) => this.onPending(overflow);
    for (const breaker of [remote.l2?.breaker, remote.backplane?.breaker]) {
      if (breaker) breaker.onRecover = () => void this.replay();
    }
  }

  /** One round of replays. It never rejects. */
  replay(): Promise<void> {
    if (this.pending.size === 0) return Promise.resolve();
    return (this.running ??= this.round().finally(() => {
      this.running = undefined;
      if (this.pending.size > 0) this.schedule();
    }));
  }

  private onPending(overflow: Overflow | undefined): void {
    const { log } = this.node;
    if (this.settings.maxPending === 0) {
      return log.warnOnce(
        'a write was not confirmed, and `autoRecovery` is off: old values may be served.',
      );
    }
    if (overflow) {
      log.warn(
        `more than ${this.settings.maxPending} writes are unconfirmed, so ${OVERFLOWS[overflow]} ` +
          'on recovery. Raise `autoRecovery.maxPending` to avoid that.',
      );
    }
    this.schedule();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.node.timers.background(this.settings.retryDelay, () => {
      this.scheduled = false;
      void this.replay();
    });
  }

  private async round(): Promise<void> {
    const queues = new Map<CircuitBreaker, Replay[]>();
    for (const replay of this.replays()) {
      // Waiting for an open breaker is not a retry.
      if (!replay.breaker.available) continue;
      const queue = queues.get(replay.breaker);
      if (queue) queue.push(replay);
      else queues.set(replay.breaker, [replay]);
    }
    if (queues.size === 0) return;
    const outcomes = await Promise.all([...queues.values()].map((queue) => this.send(queue)));
    const failed = [...queues.values()].filter((_, index) => !outcomes[index]).flat();

    if (this.pending.size === 0) {
      this.node.events.emit.recovered?.({ replayed: this.replayed });
      this.failedRounds = this.replayed = 0;
    } else if (failed.length > 0 && ++this.failedRounds >= this.settings.maxRetries) {
      this.abandon(failed);
    }
  }

  /** Stops at the first failure, and resolves to whether there was none. */
  private async send(queue: readonly Replay[]): Promise<boolean> {
    for (let i = 0; i < queue.length; i += WINDOW) {
      const confirmed = await Promise.all(queue.slice(i, i + WINDOW).map((one) => one.send()));
      this.replayed += confirmed.filter(Boolean).length;
      if (confirmed.includes(false)) return false;
    }
    return true;
  }

  /** Each looks at its write again when its turn comes: a later one may have made it needless. */
  private replays(): Replay[] {
    const { pending, replayer, options } = this;
    const { l2, backplane } = this.remote;
    const logBreaker = l2?.breaker.log ?? backplane!.breaker;
    if (pending.hasClear) {
      const send = async (): Promise<boolean> =>
        (await replayer.startGeneration(options)) && !pending.hasClear;
      return [{ breaker: logBreaker, send, discard: () => pending.discardClear() }];
    }

    const replayOfTag = (tag: string): Replay => ({
      breaker: logBreaker,
      async send() {
        const kind = pending.tags.get(tag)?.kind;
        if (kind) await replayer.invalidateTag(tag, kind, options);
        return !pending.tags.has(tag);
      },
      discard: () => pending.tags.delete(tag),
    });
    const replayOfKey = (key: string): Replay => ({
      // A notice has the backplane's breaker, so a failing backplane never holds up the writes to L2.
      breaker:
        l2 && pending.keys.get(key)!.kind !== 'notice'
          ? l2.breaker.of('entries', key)
          : backplane!.breaker,
      async send() {
        const kind = pending.keys.get(key)?.kind;
        if (kind === 'notice') await replayer.publish(['drop', key], options);
        else if (kind) return replayer.invalidate(key, kind, options);
        return !pending.keys.has(key);
      },
      discard: () => pending.keys.delete(key),
    });
    return [
      ...[...pending.tags.keys()].map(replayOfTag),
      ...[...pending.keys.keys()].map(replayOfKey),
      ...this.replaysOfSlots(),
    ];
  }

  private replaysOfSlots(): Replay[] {
    const { pending } = this;
    const { l2, backplane } = this.remote;
    const shards = l2?.store.shards;
    if (!shards || backplane?.breaker.available === false) return [];
    return shards.all().flatMap((shard) => {
      const isOwn = (slot: number): boolean => shards.ownerOf(slot) === shard;
      const slots = new Set([...pending.slots.keys()].filter(isOwn));
      // A slot that has moved meanwhile has taken its entries along.
      const isDone = (slot: number): boolean => slots.has(slot) && isOwn(slot);
      const send = async (): Promise<boolean> => {
        // The keys that were written are not known any more, so the other nodes empty their L1.
        const wiping = wipe(l2, shard, slots).then(() => backplane?.publish(['clear']));
        await pending.trackSlots(wiping, isDone).catch(ignore);
        return ![...slots].some((slot) => pending.slots.has(slot));
      };
      const discard = (): void => slots.forEach((slot) => pending.slots.delete(slot));
      return slots.size > 0 ? { breaker: l2.breaker.ofShard(shard), send, discard } : [];
    });
  }

  private abandon(replays: readonly Replay[]): void {
    const before = this.pending.size;
    for (const replay of replays) replay.discard();
    const dropped = before - this.pending.size;
    this.failedRounds = this.replayed = 0;
    this.node.log.error(
      `gave up on ${dropped} unconfirmed write(s) after ${this.settings.maxRetries} tries, so old ` +
        'values may be served until their TTL ends. Call `clear()`, or raise `autoRecovery.maxRetries`.',
    );
    this.node.events.emit.replayAbandoned?.({ dropped });
  }
}
