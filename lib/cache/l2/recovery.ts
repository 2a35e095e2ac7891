import type { Notice } from '../../protocol/notices.js';
import type { Invalidation } from '../../protocol/ports.js';
import type { Remote } from '../../remote/remote.js';
import type { NodeContext } from '../../support/context.js';
import { BUILT_IN_OPTIONS, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { PendingWrites } from './pending-writes.js';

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
  replayClear(options: ResolvedEntryOptions): Promise<boolean>;
  publish(notice: Notice, options: ResolvedEntryOptions): Promise<void>;
}

/** Replays that are sent at once. */
const WINDOW = 200;

/** Replays the pending writes when L2 is back, as invalidations. */
export class Recovery {
  private readonly options: ResolvedEntryOptions;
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
    this.options = { ...BUILT_IN_OPTIONS, l2: { ...BUILT_IN_OPTIONS.l2, hardTimeout } };
    pending.onEnqueue = (overflowed) => this.onPending(overflowed);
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

  private onPending(overflowed: boolean): void {
    const { log } = this.node;
    if (this.settings.maxPending === 0) {
      return log.warnOnce(
        'a write was not confirmed, and `autoRecovery` is off: old values may be served.',
      );
    }
    if (overflowed) {
      log.warn(
        `more than ${this.settings.maxPending} writes are unconfirmed, so the whole cache will be ` +
          'cleared on recovery. Raise `autoRecovery.maxPending` to avoid that.',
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
    const { pending } = this;
    // Waiting for an open breaker is not a retry.
    if (!(this.remote.l2 ?? this.remote.backplane)?.breaker.available) return;
    const replays = this.replays();
    if (replays.length === 0) return;
    let failed = false;
    for (let i = 0; i < replays.length && !failed; i += WINDOW) {
      const confirmed = await Promise.all(replays.slice(i, i + WINDOW).map((replay) => replay()));
      this.replayed += confirmed.filter(Boolean).length;
      failed = confirmed.includes(false);
    }

    if (pending.size === 0) {
      this.node.events.emit.recovered?.({ replayed: this.replayed });
      this.failedRounds = this.replayed = 0;
    } else if (failed && ++this.failedRounds >= this.settings.maxRetries) {
      this.abandon();
    }
  }

  /** Each looks at its write again when its turn comes: a later one may have made it needless. */
  private replays(): (() => Promise<boolean>)[] {
    const { pending, replayer, options } = this;
    if (pending.hasClear)
      return [async () => (await replayer.replayClear(options)) && !pending.hasClear];

    const replayOfTag = (tag: string) => async (): Promise<boolean> => {
      const kind = pending.tags.get(tag)?.kind;
      if (kind) await replayer.invalidateTag(tag, kind, options);
      return !pending.tags.has(tag);
    };
    const replayOfKey = (key: string) => async (): Promise<boolean> => {
      const kind = pending.keys.get(key)?.kind;
      if (kind === 'notice') await replayer.publish(['drop', key], options);
      else if (kind) return replayer.invalidate(key, kind, options);
      return !pending.keys.has(key);
    };
    // Notices go last, so that a failing backplane never holds up the writes to L2.
    const keys = [...pending.keys];
    const invalidations = keys.filter(([, { kind }]) => kind !== 'notice');
    const notices = this.remote.backplane?.breaker.available
      ? keys.filter(([, { kind }]) => kind === 'notice')
      : [];
    return [
      ...[...pending.tags.keys()].map(replayOfTag),
      ...[...invalidations, ...notices].map(([key]) => replayOfKey(key)),
    ];
  }

  private abandon(): void {
    const dropped = this.pending.size;
    this.pending.discard();
    this.failedRounds = this.replayed = 0;
    this.node.log.error(
      `gave up on ${dropped} unconfirmed write(s) after ${this.settings.maxRetries} tries, so old ` +
        'values may be served until their TTL ends. Call `clear()`, or raise `autoRecovery.maxRetries`.',
    );
    this.node.events.emit.replayAbandoned?.({ dropped });
  }
}
