import type { Notice } from '../../protocol/notices.js';
import type { Invalidation, NewEntry } from '../../protocol/ports.js';
import type { L2Connection, Remote } from '../../remote/remote.js';
import type { NodeContext } from '../../support/context.js';
import { ignore } from '../../support/errors.js';
import { notifies, writesL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { LogMirror } from './log-mirror.js';
import type { PendingWrites } from './pending-writes.js';
import { Recovery, type RecoverySettings, type Replayer } from './recovery.js';

/**
 * Carries a write that L1 has taken to L2 and the other nodes. Each write resolves to whether L2
 * has confirmed it. One that it has not stays pending, and is replayed as an invalidation.
 */
export class Propagator implements Replayer {
  private readonly recovery: Recovery;

  constructor(
    private readonly node: NodeContext,
    private readonly remote: Remote,
    private readonly pending: PendingWrites,
    private readonly mirror: LogMirror | undefined,
    recovery: RecoverySettings,
  ) {
    this.recovery = new Recovery(node, remote, pending, this, recovery);
  }

  get pendingCount(): number {
    return this.pending.size;
  }

  /** `entry` is undefined for a value that stays in L1. */
  set(key: string, entry: NewEntry | undefined, options: ResolvedEntryOptions): Promise<boolean> {
    return this.writeKey(key, 'delete', options, entry);
  }

  invalidate(key: string, mode: Invalidation, options: ResolvedEntryOptions): Promise<boolean> {
    return this.writeKey(key, mode, options, undefined);
  }

  invalidateTag(tag: string, mode: Invalidation, options: ResolvedEntryOptions): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2)
      return this.publishWithoutL2(['tag', tag, mode, 0, 0, 0], options, (sent) =>
        this.pending.trackTag(tag, mode, sent),
      );

    let notice: Notice;
    const capacity = this.node.limits.maxInvalidatedTags;
    const write = l2.breaker
      .call(
        (call) => l2.store.log.append(tag, mode, capacity, call),
        options.l2.hardTimeout,
        notifies(options),
      )
      .then((change) => {
        notice = ['tag', tag, mode, change.generation, change.previous, change.epoch];
        this.mirror!.learn(change);
      });
    return this.confirm(this.pending.trackTag(tag, mode, write), options, () =>
      this.announce(notice, options),
    );
  }

  /** Waits until the old entries, which are dead already, have been removed too. */
  async clear(options: ResolvedEntryOptions): Promise<boolean> {
    let purged: Promise<void> | undefined;
    const synced = await this.startGeneration(options, (purge) => (purged = purge));
    await purged;
    return synced;
  }

  replayClear(options: ResolvedEntryOptions): Promise<boolean> {
    return this.startGeneration(options, ignore);
  }

  /** Follows a write to a key that has been sent to L2, and announces it. */
  track(
    key: string,
    mode: Invalidation,
    write: Promise<unknown>,
    options: ResolvedEntryOptions,
  ): Promise<boolean> {
    return this.confirm(this.pending.trackKey(key, mode, write), options, () =>
      this.announce(noticeOf(key, mode), options),
    );
  }

  /** Tells the other nodes of a change in L2, unless the store has told them in the same step. */
  announce(notice: Notice, options: ResolvedEntryOptions): Promise<void> {
    const sent = notifies(options) ? this.remote.backplane?.announce(notice) : undefined;
    return this.awaitNotice(notice, sent, options);
  }

  /** Tells the other nodes of a change that L2 had no part in. */
  publish(notice: Notice, options: ResolvedEntryOptions): Promise<void> {
    const sent = notifies(options) ? this.remote.backplane?.publish(notice) : undefined;
    return this.awaitNotice(notice, sent, options);
  }

  /** One round of replays. It never rejects. */
  replay(): Promise<void> {
    return this.recovery.replay();
  }

  /** Resolves when the writes now under way have been confirmed, or have become pending. */
  drain(): Promise<unknown> {
    return this.pending.allUnderWay();
  }

  private writeKey(
    key: string,
    mode: Invalidation,
    options: ResolvedEntryOptions,
    entry: NewEntry | undefined,
  ): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2 || !writesL2(options))
      return this.publish(noticeOf(key, mode), options).then(() => true);

    const { entries } = l2.store;
    const write = l2.breaker.call(
      (call) => (entry ? entries.write(key, entry, call) : entries.invalidate(key, mode, call)),
      options.l2.hardTimeout,
      notifies(options),
    );
    return this.track(key, mode, write, options);
  }

  private startGeneration(
    options: ResolvedEntryOptions,
    onPurge: (purge: Promise<void>) => unknown,
  ): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2)
      return this.publishWithoutL2(['clear'], options, (sent) => this.pending.trackClear(sent));

    const write = l2.breaker.call(
      (call) => l2.store.log.restart(call),
      options.l2.hardTimeout,
      notifies(options),
    );
    return this.confirm(this.pending.trackClear(write), options, () => {
      onPurge(this.purge(l2).catch(ignore));
      return this.announce(['clear'], options);
    });
  }

  private async awaitNotice(
    notice: Notice,
    sent: Promise<void> | undefined,
    options: ResolvedEntryOptions,
  ): Promise<void> {
    if (!sent) return;
    // Other nodes learn of tags and clears from the log, so only a key's notice can be pending.
    if (notice[0] === 'drop' || notice[0] === 'expire')
      sent = this.pending.trackKey(notice[1], 'notice', sent);
    await this.settle(sent, options.backplane);
  }

  private async publishWithoutL2(
    notice: Notice,
    options: ResolvedEntryOptions,
    track: (sent: Promise<void>) => Promise<void>,
  ): Promise<boolean> {
    const { backplane } = this.remote;
    if (backplane && notifies(options))
      await this.settle(track(backplane.publish(notice)), options.backplane);
    return true;
  }

  private async settle(
    sent: Promise<void>,
    { background, rethrow }: ResolvedEntryOptions['backplane'],
  ): Promise<void> {
    if (background) sent.catch(ignore);
    else await (rethrow ? sent : sent.catch(ignore));
  }

  private confirm(
    write: Promise<void>,
    options: ResolvedEntryOptions,
    announce: () => Promise<void>,
  ): Promise<boolean> {
    const confirmed = write.then(
      () => announce().then(() => true),
      (error: unknown) => {
        if (options.l2.rethrow) throw error;
        return false;
      },
    );
    if (!options.l2.background) return confirmed;
    confirmed.catch(ignore);
    return Promise.resolve(false);
  }

  private async purge({ breaker, store }: L2Connection): Promise<void> {
    await this.mirror!.sync();
    const { generation } = this.mirror!.position;
    let cursor: unknown;
    // After another clear, going on would remove the entries that were written since.
    do
      cursor = await breaker.call(
        (call) => store.entries.purge(generation, cursor, call),
        10 * breaker.timeout,
      );
    while (cursor !== undefined && this.mirror!.position.generation === generation);
  }
}

function noticeOf(key: string, mode: Invalidation): Notice {
  return [mode === 'delete' ? 'drop' : 'expire', key];
}
