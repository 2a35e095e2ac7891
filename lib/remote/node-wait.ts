import type { AckNotice } from '../protocol/notices.js';
import { LEASE_HOLDERS, NOTICE_LOST, type AwaitedMessage, type Mark } from '../protocol/ports.js';
import { BoundedMap } from '../support/bounded-map.js';
import type { Timer } from '../support/clock.js';
import type { NodeContext } from '../node/context.js';
import { ignore } from '../support/errors.js';
import type { BackplaneClient } from './backplane-client.js';
import { L1_LEASE } from './l1-lease.js';
import type { L2Connection } from './shard-breakers.js';

/** After each such part of a lease, a message that is still unanswered is followed up. */
const STEPS = 3;
/** A timer can fire a little early. */
const STEP = Math.ceil(L1_LEASE / STEPS) + 1;

/** A node that has been idle for longer has had the notice sent again, unless its writer has died. */
const LOSS_KEPT = 3_600_000;

/** A message that some lease holders may not have acknowledged. */
interface Unanswered {
  /** Undefined until L2 has said who holds a lease. */
  holders: readonly number[] | undefined;
  readonly answered: Set<number>;
  timer: Timer | undefined;
  end(): void;
}

/**
 * Lets a write wait until no other node can serve what it has replaced: the writer's half of G3.
 * `L1Lease` is the reader's half, and says why this is enough.
 *
 * The guarantee rests on time alone, since every earlier lease ends within `L1_LEASE` of the
 * notice. Acknowledgements only end the wait sooner.
 */
export class NodeWait {
  private readonly unanswered = new Map<number, Unanswered>();
  /** Acknowledgements that came before the reply of the store that published their message. */
  private readonly early = new BoundedMap<number, Set<number>>(1000);
  /** One for each message whose wait has not ended. The writes of one turn share `all` of them. */
  private readonly open = new Set<Promise<boolean>>();
  private all: Promise<boolean> | undefined;
  private nextListing: Promise<readonly Mark[] | undefined> | undefined;

  /** `ownId` is this node's name among the holders, if it can be one. */
  constructor(
    private readonly node: NodeContext,
    private readonly l2: L2Connection,
    private readonly backplane: BackplaneClient,
    private readonly ownId: number | undefined,
  ) {
    backplane.listen({
      onAwaited: (message) => this.follow(message),
      onAckNotice: (notice) => this.noteAck(notice),
    });
  }

  /**
   * Resolves when every awaited message so far has taken effect on all nodes, or to false if
   * neither the backplane nor L2 could tell them of one. Undefined if there is nothing to wait for.
   */
  settled(): Promise<boolean> | undefined {
    if (this.open.size === 0) return undefined;
    return (this.all ??= Promise.all(this.open).then((ends) => !ends.includes(false)));
  }

  private follow({ id, publishing, holders }: AwaitedMessage): void {
    if (!publishing && holders?.every((holder) => !this.isOtherNode(holder.id))) return;
    const own = publishing
      ? publishing.then(
          () => this.waitFor(id, undefined),
          () => this.markLossInL2(id),
        )
      : this.waitFor(id, holders);
    this.open.add(own);
    this.all = undefined;
    void own.then(() => {
      this.open.delete(own);
      this.all = undefined;
    });
  }

  /** Tells the other nodes through L2 instead (G3). Each finds the mark when it next asks for a lease. */
  private markLossInL2(id: number): Promise<boolean> {
    const { breaker, store } = this.l2;
    return breaker.log
      .call((call) => store.marks.set(LEASE_HOLDERS, NOTICE_LOST, LOSS_KEPT, call))
      .then(
        (holders) => this.waitFor(id, holders),
        () => false,
      );
  }

  private isOtherNode(id: number): boolean {
    return id !== this.ownId && id !== NOTICE_LOST;
  }

  private waitFor(id: number, holders: readonly Mark[] | undefined): Promise<boolean> {
    return new Promise((resolve) => {
      const message: Unanswered = {
        holders: undefined,
        answered: this.early.get(id) ?? new Set(),
        timer: undefined,
        end: () => {
          message.timer?.cancel();
          this.unanswered.delete(id);
          resolve(true);
        },
      };
      this.early.delete(id);
      this.unanswered.set(id, message);
      this.followUp(id, message, this.node.clock.now() + STEPS * STEP, STEPS);
      if (holders) this.noteHolders(message, holders);
      else this.askForHolders(message);
    });
  }

  /** The message or its answer may have been lost, or the holder may have died or left. */
  private followUp(id: number, message: Unanswered, deadline: number, stepsLeft: number): void {
    const { clock, timers } = this.node;
    message.timer = timers.orInRealTime('wait', Math.min(STEP, deadline - clock.now()), () => {
      if (stepsLeft === 1 || clock.now() >= deadline) return message.end();
      this.backplane.sendAck(['remind', id, this.backplane.address]);
      this.askForHolders(message);
      this.followUp(id, message, deadline, stepsLeft - 1);
    });
  }

  /** The messages of one turn share a call. If L2 does not answer, they wait out the lease. */
  private askForHolders(message: Unanswered): void {
    const { breaker, store } = this.l2;
    this.nextListing ??= Promise.resolve().then(() => {
      this.nextListing = undefined;
      return breaker.log.call((call) => store.marks.list(LEASE_HOLDERS, call)).catch(ignore);
    });
    void this.nextListing.then((holders) => holders && this.noteHolders(message, holders));
  }

  /** A node that any one list leaves out needs a later heartbeat than the message before it serves. */
  private noteHolders(message: Unanswered, listed: readonly Mark[]): void {
    const earlier = message.holders;
    message.holders = listed
      .map(({ id }) => id)
      .filter((id) => this.isOtherNode(id) && (!earlier || earlier.includes(id)));
    endIfAnswered(message);
  }

  private noteAck(notice: AckNotice): void {
    if (notice[0] !== 'ack' || notice[2] !== this.backplane.address) return;
    const [, ids, , holder] = notice;
    for (const id of ids) {
      const message = this.unanswered.get(id);
      if (message) {
        message.answered.add(holder);
        endIfAnswered(message);
      } else {
        this.early.set(id, (this.early.get(id) ?? new Set<number>()).add(holder));
      }
    }
  }
}

function endIfAnswered(message: Unanswered): void {
  if (message.holders?.every((id) => message.answered.has(id))) message.end();
}
