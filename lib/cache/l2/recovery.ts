import type { Remote } from '../../remote/remote.js';
import type { NodeContext } from '../../support/context.js';
import type { Debts } from './debts.js';
import { BUILT_IN_POLICY, type Policy } from '../options/policy.js';
import type { Propagator } from './propagator.js';

export interface RecoverySettings {
  /** 0 turns recovery off. */
  readonly maxPending: number;
  readonly retryDelay: number;
  readonly maxRetries: number;
}

const WINDOW = 200;

/** Pays the debts when L2 is back, as invalidations. */
export class Recovery {
  private readonly policy: Policy;
  private scheduled = false;
  private running: Promise<void> | undefined;
  private failedRounds = 0;
  private replayed = 0;

  constructor(
    private readonly node: NodeContext,
    private readonly remote: Remote,
    private readonly debts: Debts,
    private readonly propagator: Propagator,
    private readonly settings: RecoverySettings,
  ) {
    const hardTimeout = remote.l2?.link.timeout ?? BUILT_IN_POLICY.l2.hardTimeout;
    this.policy = { ...BUILT_IN_POLICY, l2: { ...BUILT_IN_POLICY.l2, hardTimeout } };
    debts.onDebt = (overflowed) => this.onDebt(overflowed);
    for (const link of [remote.l2?.link, remote.channel?.link]) {
      if (link) link.onRecover = () => void this.replay();
    }
  }

  /** One round of replays. It never rejects. */
  replay(): Promise<void> {
    if (this.debts.size === 0) return Promise.resolve();
    return (this.running ??= this.round().finally(() => {
      this.running = undefined;
      if (this.debts.size > 0) this.schedule();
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
    const { debts } = this;
    // Waiting for an open breaker is not a retry.
    if (!(this.remote.l2 ?? this.remote.channel)?.link.available) return;
    const payments = this.payments();
    if (payments.length === 0) return;
    let failed = false;
    for (let i = 0; i < payments.length && !failed; i += WINDOW) {
      const paid = await Promise.all(payments.slice(i, i + WINDOW).map((pay) => pay()));
      this.replayed += paid.filter(Boolean).length;
      failed = paid.includes(false);
    }

    if (debts.size === 0) {
      this.node.events.emit.recovered?.({ replayed: this.replayed });
      this.failedRounds = this.replayed = 0;
    } else if (failed && ++this.failedRounds >= this.settings.maxRetries) {
      this.abandon();
    }
  }

  /** Each looks at its debt again when its turn comes: a later write may have settled it. */
  private payments(): (() => Promise<boolean>)[] {
    const { debts, propagator, policy } = this;
    const payClear = async (): Promise<boolean> =>
      (await propagator.clear(policy, false)) && !debts.owesClear;
    if (debts.owesClear) return [payClear];

    const payTag = async (tag: string): Promise<boolean> => {
      const debt = debts.tags.get(tag)?.debt;
      if (debt) await propagator.tag(tag, debt, policy);
      return !debts.tags.has(tag);
    };
    const payKey = async (key: string): Promise<boolean> => {
      const debt = debts.keys.get(key)?.debt;
      if (debt === 'notice') await propagator.tell(['drop', key], policy, false);
      else if (debt) return propagator.key(key, debt, policy);
      return !debts.keys.has(key);
    };
    // Notices go last, so that a failing backplane never holds up what L2 is owed.
    const keys = [...debts.keys];
    const invalidations = keys.filter(([, { debt }]) => debt !== 'notice');
    const notices = this.remote.channel?.link.available
      ? keys.filter(([, { debt }]) => debt === 'notice')
      : [];
    return [
      ...[...debts.tags.keys()].map((tag) => () => payTag(tag)),
      ...[...invalidations, ...notices].map(
        ([key]) =>
          () =>
            payKey(key),
      ),
    ];
  }

  private abandon(): void {
    const dropped = this.debts.size;
    this.debts.forgive();
    this.failedRounds = this.replayed = 0;
    this.node.log.error(
      `gave up on ${dropped} unconfirmed write(s) after ${this.settings.maxRetries} tries, so old ` +
        'values may be served until their TTL ends. Call `clear()`, or raise `autoRecovery.maxRetries`.',
    );
    this.node.events.emit.replayAbandoned?.({ dropped });
  }
}
