import type { Notice } from '../../protocol/notices.js';
import type { Invalidation, LoggedChange, NewEntry } from '../../protocol/ports.js';
import type { Remote } from '../../remote/remote.js';
import type { NodeContext } from '../../node/context.js';
import { ignore } from '../../support/errors.js';
import {
  notifies,
  notifyOfWrite,
  writesL2,
  type ResolvedEntryOptions,
} from '../options/resolved-options.js';
import type { LogMirror } from './log-mirror.js';
import type { LogPlacement } from './log-placement.js';
import type { PendingWrites } from './pending-writes.js';
import { Recovery, type RecoverySettings, type Replayer } from './recovery.js';
import type { Invalidated, ReplicaLag } from './replica-lag.js';

/**
 * Carries a write that L1 has taken to L2 and the other nodes. Each write resolves to whether L2
 * has confirmed it and the other nodes know of it. One that L2 has not confirmed stays pending, and
 * is replayed as an invalidation (G6).
 */
export class Propagator implements Replayer {
  readonly recovery: Recovery;

  constructor(
    private readonly node: NodeContext,
    private readonly remote: Remote,
    readonly pending: PendingWrites,
    private readonly mirror: LogMirror | undefined,
    private readonly placement: LogPlacement | undefined,
    private readonly lag: ReplicaLag | undefined,
    recovery: RecoverySettings,
  ) {
    this.recovery = new Recovery(node, remote, pending, this, recovery);
  }

  /** With an `entry`, it stores that in the old one's place. */
  invalidate(
    key: string,
    mode: Invalidation,
    options: ResolvedEntryOptions,
    entry?: NewEntry,
  ): Promise<boolean> {
    const { l2 } = this.remote;
    const notice = noticeOf(key, mode);
    if (!l2 || !writesL2(options)) {
      this.lag?.note(notice);
      return this.announceWrite(notice, options, 'publish');
    }
    const send = (): Promise<void> =>
      entry
        ? this.placement!.write(key, entry, options)
        : this.placement!.call(key, options, (call) =>
            l2.store.entries.invalidate(key, mode, call),
          );
    return this.track(key, mode, this.afterMarking(notice, options, send), options);
  }

  invalidateTag(tag: string, mode: Invalidation, options: ResolvedEntryOptions): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2)
      return this.publishWithoutL2(['tag', tag, mode, 0, 0, 0], options, (sent) =>
        this.pending.trackTag(tag, mode, sent),
      );

    let notice: Notice;
    // Changes that no node can hold are of use only where the store can look them up.
    const { maxInvalidatedTags, maxTagsInMemory } = this.node.limits;
    const capacity = l2.store.stamps ? maxInvalidatedTags : maxTagsInMemory;
    const append = (): Promise<LoggedChange> =>
      l2.breaker.log.call(
        (call) => l2.store.log.append(tag, mode, capacity, call),
        options.l2.hardTimeout,
        notifyOfWrite(options),
      );
    const write = this.afterMarking(['tag', tag], options, append).then((change) => {
      notice = ['tag', tag, mode, change.generation, change.previous, change.epoch];
      this.mirror!.learnOwn(change);
    });
    return this.confirm(this.pending.trackTag(tag, mode, write), options, () =>
      this.announceWrite(notice, options),
    );
  }

  /** Waits until the old entries, which are dead already, have been removed too. */
  async clear(options: ResolvedEntryOptions): Promise<boolean> {
    let purged: Promise<void> | undefined;
    const synced = await this.startGeneration(options, (purging) => (purged = purging));
    await purged;
    return synced;
  }

  /** Sends a write to L2: at once, or with `replicaLag` when L2 has its mark. */
  afterMarking<T>(
    invalidated: Invalidated,
    options: ResolvedEntryOptions,
    send: () => Promise<T>,
  ): Promise<T> {
    return this.lag ? this.lag.before(invalidated, options.l2.hardTimeout, send) : send();
  }

  /** Follows a write to a key that has been sent to L2, and announces it. */
  track(
    key: string,
    mode: Invalidation,
    write: Promise<unknown>,
    options: ResolvedEntryOptions,
  ): Promise<boolean> {
    return this.confirm(this.pending.trackKey(key, mode, write), options, () =>
      this.announceWrite(noticeOf(key, mode), options),
    );
  }

  /** Tells the other nodes of a load's outcome, unless the store has told them in the same step. */
  announce(notice: Notice, options: ResolvedEntryOptions): Promise<unknown> {
    const sent = notifies(options) ? this.remote.backplane?.announce(notice) : undefined;
    return this.awaitNotice(notice, sent, options);
  }

  announceFirstFill(key: string, options: ResolvedEntryOptions): Promise<unknown> | undefined {
    const sent = notifies(options) ? this.remote.backplane?.announceFirstFill(key) : undefined;
    return sent && this.awaitNotice(['drop', key], sent, options);
  }

  /**
   * Tells the other nodes of a write, and waits until none of them can serve the older value (G3).
   * Resolves to false if they could not be told. `via: 'publish'` is for one that L2 had no part in.
   */
  async announceWrite(
    notice: Notice,
    options: ResolvedEntryOptions,
    via: 'announce' | 'publish' = 'announce',
  ): Promise<boolean> {
    const { backplane, nodeWait } = this.remote;
    const notify = notifyOfWrite(options);
    const isAwaited = notify === 'awaited' && nodeWait !== undefined;
    // On Redis, `announce` sends nothing: the write's script has published, and `NodeWait` follows that message.
    const sent = notify ? backplane?.[via](notice, isAwaited) : undefined;
    const settled = isAwaited ? nodeWait.settled() : undefined;
    if (sent) await this.awaitNotice(notice, sent, options);
    // G3: the write resolves only when `NodeWait` has heard from every holder, or outwaited it.
    return settled ?? true;
  }

  /** Tells the other nodes of something that L2 had no part in, and does not wait for them. */
  publish(notice: Notice, options: ResolvedEntryOptions): Promise<void> {
    const sent = notifies(options) ? this.remote.backplane?.publish(notice) : undefined;
    return this.awaitNotice(notice, sent, options);
  }

  /** As `clear`, and hands the removal of the old entries to `onPurge`. */
  startGeneration(
    options: ResolvedEntryOptions,
    onPurge: (purging: Promise<void>) => unknown = ignore,
  ): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2)
      return this.publishWithoutL2(['clear'], options, (sent) => this.pending.trackClear(sent));

    const write = this.afterMarking(['clear'], options, () => {
      this.mirror!.noteClear();
      return l2.breaker.log.call(
        (call) => l2.store.log.restart(call),
        options.l2.hardTimeout,
        notifyOfWrite(options),
      );
    }).then((position) => (this.mirror!.ownRestart = position));
    return this.confirm(this.pending.trackClear(write), options, () => {
      onPurge(this.purge(this.mirror!).catch(ignore));
      return this.announceWrite(['clear'], options);
    });
  }

  /** Removes the entries that a `clear` has killed. */
  private async purge(mirror: LogMirror): Promise<void> {
    await mirror.sync();
    const { generation } = mirror.position;
    // After another clear, going on would remove the entries that were written since.
    await this.placement!.purge(generation, () => mirror.position.generation === generation);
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
    this.lag?.note(notice);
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
    announce: () => Promise<boolean>,
  ): Promise<boolean> {
    const confirmed = write.then(announce, (error: unknown) => {
      if (options.l2.rethrow) throw error;
      return false;
    });
    if (!options.l2.background) return confirmed;
    confirmed.catch(ignore);
    return Promise.resolve(false);
  }
}

function noticeOf(key: string, mode: Invalidation): Notice {
  return [mode === 'delete' ? 'drop' : 'expire', key];
}
