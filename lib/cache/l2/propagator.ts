import type { Notice } from '../../protocol/notices.js';
import type { Invalidation, NewEntry } from '../../protocol/ports.js';
import type { L2, Remote } from '../../remote/remote.js';
import type { NodeContext } from '../../support/context.js';
import { ignore } from '../../support/errors.js';
import type { Debts } from './debts.js';
import type { LogMirror } from './log-mirror.js';
import { notifies, type Policy } from '../options/policy.js';

/**
 * Carries a write that L1 has taken to L2 and the other nodes. Each method resolves to whether L2
 * has confirmed it, and leaves a debt if it has not.
 */
export class Propagator {
  constructor(
    private readonly node: NodeContext,
    private readonly remote: Remote,
    private readonly debts: Debts,
    private readonly mirror: LogMirror | undefined,
  ) {}

  /** With `entry` it is a `set`, whose debt is a delete. */
  key(key: string, mode: Invalidation, policy: Policy, entry?: NewEntry): Promise<boolean> {
    const { l2 } = this.remote;
    const notice: Notice = [mode === 'delete' ? 'drop' : 'expire', key];
    if (!l2 || !policy.l2.enabled || !policy.l2.write)
      return this.tell(notice, policy, false).then(() => true);

    const { entries } = l2.store;
    const write = l2.link.call(
      (call) => (entry ? entries.write(key, entry, call) : entries.invalidate(key, mode, call)),
      policy.l2.hardTimeout,
      notifies(policy),
    );
    return this.confirm(this.debts.trackKey(key, mode, write), policy, () =>
      this.tell(notice, policy, true),
    );
  }

  tag(tag: string, mode: Invalidation, policy: Policy): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2)
      return this.onlyTell(['tag', tag, mode, 0, 0, 0], policy, (sent) =>
        this.debts.trackTag(tag, mode, sent),
      );

    let notice: Notice;
    const capacity = this.node.limits.maxInvalidatedTags;
    const write = l2.link
      .call(
        (call) => l2.store.log.append(tag, mode, capacity, call),
        policy.l2.hardTimeout,
        notifies(policy),
      )
      .then((change) => {
        notice = ['tag', tag, mode, change.generation, change.previous, change.epoch];
        this.mirror!.learn(change);
      });
    return this.confirm(this.debts.trackTag(tag, mode, write), policy, () =>
      this.tell(notice, policy, true),
    );
  }

  /** `thorough`: wait until the old entries, which are dead already, have been removed too. */
  clear(policy: Policy, thorough: boolean): Promise<boolean> {
    const { l2 } = this.remote;
    if (!l2) return this.onlyTell(['clear'], policy, (sent) => this.debts.trackClear(sent));

    const write = l2.link.call(
      (call) => l2.store.log.restart(call),
      policy.l2.hardTimeout,
      notifies(policy),
    );
    return this.confirm(this.debts.trackClear(write), policy, async () => {
      const purged = this.purge(l2).catch(ignore);
      await this.tell(['clear'], policy, true);
      if (thorough) await purged;
    });
  }

  /** `inL2`: the notice is of a change to L2, which the store may have announced itself. */
  async tell(notice: Notice, policy: Policy, inL2: boolean): Promise<void> {
    const { channel } = this.remote;
    if (!channel || !notifies(policy)) return;
    let sent = inL2 ? channel.announce(notice) : channel.publish(notice);
    if (!sent) return;
    // Other nodes learn of tags and clears from the log, so only a key's notice becomes a debt.
    if (notice[0] === 'drop' || notice[0] === 'expire')
      sent = this.debts.trackKey(notice[1], 'notice', sent);
    await this.settle(sent, policy.backplane);
  }

  private async onlyTell(
    notice: Notice,
    policy: Policy,
    track: (sent: Promise<void>) => Promise<void>,
  ): Promise<boolean> {
    const { channel } = this.remote;
    if (channel && notifies(policy))
      await this.settle(track(channel.publish(notice)), policy.backplane);
    return true;
  }

  private async settle(
    sent: Promise<void>,
    { background, rethrow }: Policy['backplane'],
  ): Promise<void> {
    if (background) sent.catch(ignore);
    else await (rethrow ? sent : sent.catch(ignore));
  }

  private confirm(
    write: Promise<void>,
    policy: Policy,
    then: () => Promise<void>,
  ): Promise<boolean> {
    const confirmed = write.then(
      () => then().then(() => true),
      (error: unknown) => {
        if (policy.l2.rethrow) throw error;
        return false;
      },
    );
    if (!policy.l2.background) return confirmed;
    confirmed.catch(ignore);
    return Promise.resolve(false);
  }

  private async purge({ link, store }: L2): Promise<void> {
    await this.mirror!.sync();
    const { generation } = this.mirror!.position;
    let cursor: unknown;
    // After another clear, going on would remove the entries that were written since.
    do
      cursor = await link.call(
        (call) => store.entries.purge(generation, cursor, call),
        10 * link.timeout,
      );
    while (cursor !== undefined && this.mirror!.position.generation === generation);
  }
}
