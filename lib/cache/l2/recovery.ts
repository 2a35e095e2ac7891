import type { Remote } from '../../remote/remote.js';
import type { NodeContext } from '../../support/context.js';
import type { PendingWrites } from './pending-writes.js';
import { BUILT_IN_OPTIONS, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Propagator } from './propagator.js';

export interface RecoverySettings {
  /** 0 turns recovery off. */
  readonly maxPending: number;
  readonly retryDelay: number;
  readonly maxRetries: number;
}

const WINDOW = 200;

/** Pays the pending when L2 is back, as invalidations. */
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
    private readonly propagator: Propagator,
    private readonly settings: RecoverySettings,
  ) {
    const hardTimeout = remote.l2?.breaker.timeout ?? BUILT_IN_OPTIONS.l2.hardTimeout;
    this.options = { ...BUILT_IN_OPTIONS, l2: { ...BUILT_IN_OPTIONS.l2, hardTimeout } };
    pending.onEnqueue = (overflowed) => this.onDebt(overflowed);
    for (const link of [remote.l2?.breaker, remote.backplane?.breaker]) {
      if (link) link.onRecover = () => void this.replay();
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

  private onDebt(overflowed: boolean): void {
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
    const payments = this.payments();
    if (payments.length === 0) return;
    let failed = false;
    for (let i = 0; i < payments.length && !failed; i += WINDOW) {
      const paid = await Promise.all(payments.slice(i, i + WINDOW).map((pay) => pay()));
      this.replayed += paid.filter(Boolean).length;
      failed = paid.includes(false);
    }

    if (pending.size === 0) {
      this.node.events.emit.recovered?.({ replayed: this.replayed });
      this.failedRounds = this.replayed = 0;
    } else if (failed && ++this.failedRounds >= this.settings.maxRetries) {
      this.abandon();
    }
  }

  /** Each looks at its debt again when its turn comes: a later write may have settled it. */
  private payments(): (() => Promise<boolean>)[] {
    const { pending, propagator, options } = this;
    const payClear = async (): Promise<boolean> =>
      (await propagator.clear(options, false)) && !pending.hasClear;
    if (pending.hasClear) return [payClear];

    const payTag = async (tag: string): Promise<boolean> => {
      const debt = pending.tags.get(tag)?.kind;
      if (debt) await propagator.tag(tag, debt, options);
      return !pending.tags.has(tag);
    };
    const payKey = async (key: string): Promise<boolean> => {
      const debt = pending.keys.get(key)?.kind;
      if (debt === 'notice') await propagator.tell(['drop', key], options, false);
      else if (debt) return propagator.key(key, debt, options);
      return !pending.keys.has(key);
    };
    // Notices go last, so that a failing backplane never holds up what L2 is owed.
    const keys = [...pending.keys];
    const invalidations = keys.filter(([, { kind }]) => kind !== 'notice');
    const notices = this.remote.backplane?.breaker.available
      ? keys.filter(([, { kind }]) => kind === 'notice')
      : [];
    return [
      ...[...pending.tags.keys()].map((tag) => () => payTag(tag)),
      ...[...invalidations, ...notices].map(
        ([key]) =>
          () =>
            payKey(key),
      ),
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
