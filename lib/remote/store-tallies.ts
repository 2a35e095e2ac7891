import { encodeMessage } from '../protocol/notices.js';

/** A call is answered, or its connection replaced, long before this many periods have ended. */
const KEPT = 64;

interface Period {
  published: number;
  talliesDue: number;
}

/**
 * Counts the messages that a store publishes for this node, which it learns of only from replies.
 *
 * One running count would never be exact under load: a message whose reply is still to come would
 * hide a lost one, and on a Cluster a tally can overtake what it counts. So the sender takes a new
 * name at each heartbeat, and the old name's tally leaves once that heartbeat has been round.
 */
export class StoreTallies {
  /** The name under which the store is to publish. */
  sender: string;
  private readonly periods = new Map<string, Period>();
  private ended = 0;

  constructor(
    private readonly node: string,
    private readonly repeats: number,
  ) {
    this.sender = `${node}_0`;
  }

  count(sender: string): void {
    let period = this.periods.get(sender);
    if (!period) this.periods.set(sender, (period = { published: 0, talliesDue: 0 }));
    period.published++;
    period.talliesDue = this.repeats;
    if (this.periods.size > KEPT) this.periods.delete(this.periods.keys().next().value!);
  }

  endPeriod(): void {
    this.sender = `${this.node}_${++this.ended}`;
  }

  /** Sends the tallies that are due. `send` rejects if it may have failed. */
  sendDue(send: (message: string) => Promise<unknown>): Promise<unknown> {
    const due = [...this.periods].filter(
      ([sender, { talliesDue }]) => sender !== this.sender && talliesDue > 0,
    );
    return Promise.allSettled(
      due.map(async ([sender, period]) => {
        await send(encodeMessage(sender, [['tally', period.published]]));
        period.talliesDue--;
      }),
    );
  }
}
