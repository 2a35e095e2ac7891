import type { Backplane } from '../protocol/backplane.js';
import type {
  EntryStore,
  InvalidationLog,
  LimitStore,
  LockStore,
  Shards,
  Stamps,
  StoreConnection,
} from '../protocol/ports.js';
import { ignore } from '../support/errors.js';
import { outsideAsyncContext, realDelay } from '../support/timers.js';

/** How long a connection that was opened after shutdown stays open with nothing to do. */
const LINGER = 100;
/** After this long it closes between any two calls, so that a timer that keeps calling cannot hold the process. */
const MAX_LIFE = 1000;
const POLL = 5;

/**
 * A connection that can still be used after shutdown. Nest has no last hook, so another module may
 * drain its jobs after ours has run. A call then opens a new connection, which closes when idle.
 * Its timers are real ones: nobody advances a manual clock for an app that has closed.
 */
export class ReopeningStore implements StoreConnection {
  readonly description: string;
  readonly announces: boolean;
  readonly backplane: Backplane | undefined;
  private connection: StoreConnection | undefined;
  private latest: StoreConnection;
  private isBusy: (() => boolean) | undefined;
  private uses = 0;

  /** `patience`: how long a call that is under way can keep the connection open. */
  constructor(
    first: StoreConnection,
    private readonly reopen: () => StoreConnection,
    private readonly patience: number,
  ) {
    this.connection = this.latest = first;
    this.description = first.description;
    this.announces = first.announces;
    this.backplane = first.backplane && {
      name: first.backplane.name,
      open: (subscriber) => this.current.backplane!.open(subscriber),
    };
  }

  get entries(): EntryStore {
    return this.current.entries;
  }

  get log(): InvalidationLog {
    return this.current.log;
  }

  get stamps(): Stamps | undefined {
    return this.current.stamps;
  }

  /** Asking where a key lives opens no connection. */
  get shards(): Shards | undefined {
    return this.latest.shards;
  }

  get limits(): LimitStore {
    return this.current.limits;
  }

  get locks(): LockStore {
    return this.current.locks;
  }

  /** Closes once no call is under way, as it does with each connection that is opened later. */
  closeWhenIdle(isBusy: () => boolean): Promise<void> {
    this.isBusy = isBusy;
    return this.closeAfter(0);
  }

  async close(): Promise<void> {
    const { connection } = this;
    this.connection = undefined;
    await connection?.close();
  }

  private get current(): StoreConnection {
    this.uses++;
    if (this.connection) return this.connection;
    this.connection = this.latest = outsideAsyncContext(this.reopen);
    this.closeAfter(LINGER).catch(ignore);
    return this.connection;
  }

  private async closeAfter(linger: number): Promise<void> {
    const { connection, patience } = this;
    let unusedFor = 0;
    for (
      let waited = 0;
      this.isBusy?.() ? unusedFor < patience : unusedFor < linger && waited < MAX_LIFE;
      waited += POLL
    ) {
      // Steady use must not hold up `app.close()`.
      if (linger === 0 && waited >= patience) return void this.closeAfter(LINGER).catch(ignore);
      const { uses } = this;
      await realDelay(POLL);
      unusedFor = uses === this.uses ? unusedFor + POLL : 0;
    }
    if (this.connection === connection) await this.close();
  }
}
