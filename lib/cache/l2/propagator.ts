import type { Notice } from '../../protocol/notices.js';
import type { Invalidation, NewEntry } from '../../protocol/ports.js';
import type { L2Connection, Remote } from '../../remote/remote.js';
import type { NodeContext } from '../../support/context.js';
import { ignore } from '../../support/errors.js';
import type { PendingWrites } from './pending-writes.js';
import type { LogMirror } from './log-mirror.js';
import { notifies, type ResolvedEntryOptions } from '../options/resolved-options.js';

/**
 * Carries a write that L1 has taken to L2 and the other nodes. Each method resolves to whether L2
 * has confirmed it, and leaves a debt if it has not.
 */
export class Propagator {
  constructor(
    private readonly node: NodeContext,
    private readonly remote: Remote,
    private readonly pending: PendingWrites,
    private readonly mirror: LogMirror | undefined,
  ) {}

  /** With `entry` it is a `set`, whose debt is a delete. */
  key(
    key: string,
    mode: Invalidation,
    options: ResolvedEntryOptions,
    entry?: NewEntry,
  ): Promise<boolean> {
    const { l2 } = this.remote;
    const notice: Notice = [mode === 'delete' ? 'drop' : 'expire', key];
    if (!l2 || !options.l2.enabled || !options.l2.write)
      return this.tell(notice, options, false).then(() => true);

    const { entries } = l2.store;
    const write = l2.breaker.call(
      (call) => (entry ? entries.write(key, entry, call) : entries.invalidate(key, mode, call)),
      options.l2.hardTimeout,
      notifies(options),
    );
    return this.confirm(this.pending.trackKey(key, mode, write), options, () =>
      this.tell(notice, options, true),
    );
  }

  tag(tag: string, mode: Invalidation, options: ResolvedEntryOptions): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2)
      return this.onlyTell(['tag', tag, mode, 0, 0, 0], options, (sent) =>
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
      this.tell(notice, options, true),
    );
  }

  /** `thorough`: wait until the old entries, which are dead already, have been removed too. */
  clear(options: ResolvedEntryOptions, thorough: boolean): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2) return this.onlyTell(['clear'], options, (sent) => this.pending.trackClear(sent));

    const write = l2.breaker.call(
      (call) => l2.store.log.restart(call),
      options.l2.hardTimeout,
      notifies(options),
    );
    return this.confirm(this.pending.trackClear(write), options, async () => {
      const purged = this.purge(l2).catch(ignore);
      await this.tell(['clear'], options, true);
      if (thorough) await purged;
    });
  }

  /** `inL2`: the notice is of a change to L2, which the store may have announced itself. */
  async tell(notice: Notice, options: ResolvedEntryOptions, inL2: boolean): Promise<void> {
    const { backplane } = this.remote;
    if (!backplane || !notifies(options)) return;
    let sent = inL2 ? backplane.announce(notice) : backplane.publish(notice);
    if (!sent) return;
    // Other nodes learn of tags and clears from the log, so only a key's notice becomes a debt.
    if (notice[0] === 'drop' || notice[0] === 'expire')
      sent = this.pending.trackKey(notice[1], 'notice', sent);
    await this.settle(sent, options.backplane);
  }

  private async onlyTell(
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
    then: () => Promise<void>,
  ): Promise<boolean> {
    const confirmed = write.then(
      () => then().then(() => true),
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
