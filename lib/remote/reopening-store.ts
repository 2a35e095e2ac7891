import type { Backplane } from '../protocol/backplane.js';
import type { StoreConnection } from '../protocol/ports.js';
import { ignore } from '../support/errors.js';
import { outsideAsyncContext, realDelay } from '../support/timers.js';

/** How long a connection that was opened after shutdown stays open with nothing to do. */
const LINGER = 100;
/**
 * Once such connections have been open for this long in all, they close between any two calls. Each
 * close is a chance to exit for a process in which only an unreferenced timer keeps calling.
 */
const MAX_LINGERING = 1000;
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
  // These are the first connection's own until shutdown, and only then getters that may open another.
  readonly entries: StoreConnection['entries'];
  readonly log: StoreConnection['log'];
  readonly limits: StoreConnection['limits'];
  readonly locks: StoreConnection['locks'];
  readonly marks: StoreConnection['marks'];
  readonly texts: StoreConnection['texts'];
  readonly inventory: StoreConnection['inventory'];
  private connection: StoreConnection | undefined;
  private latest: StoreConnection;
  private isBusy: (() => boolean) | undefined;
  private uses = 0;
  private lingered = 0;

  /** `maxBusyTime`: how long a call that is under way can keep the connection open. */
  constructor(
    first: StoreConnection,
    private readonly reopen: () => StoreConnection,
    private readonly maxBusyTime: number,
  ) {
    this.connection = this.latest = first;
    ({ entries: this.entries, log: this.log, limits: this.limits } = first);
    ({
      locks: this.locks,
      marks: this.marks,
      texts: this.texts,
      inventory: this.inventory,
    } = first);
    this.description = first.description;
    this.announces = first.announces;
    this.backplane = first.backplane && {
      name: first.backplane.name,
      open: (subscriber) => this.current.backplane!.open(subscriber),
    };
  }

  get stamps(): StoreConnection['stamps'] {
    return this.current.stamps;
  }

  /** Asking where a key lives opens no connection. */
  get shards(): StoreConnection['shards'] {
    return this.latest.shards;
  }

  obstacle(): string | undefined {
    return this.latest.obstacle?.();
  }

  /** Closes once no call is under way, as it does with each connection that is opened later. */
  closeWhenIdle(isBusy: () => boolean): Promise<void> {
    this.isBusy = isBusy;
    this.watchUses();
    return this.closeFirst();
  }

  async close(): Promise<void> {
    const { connection } = this;
    this.watchUses();
    this.connection = undefined;
    await connection?.close();
  }

  private get current(): StoreConnection {
    this.uses++;
    if (this.connection) return this.connection;
    this.connection = this.latest = outsideAsyncContext(this.reopen);
    this.closeAfterLingering().catch(ignore);
    return this.connection;
  }

  private watchUses(): void {
    const parts = ['entries', 'log', 'limits', 'locks', 'marks', 'texts', 'inventory'] as const;
    for (const part of parts)
      Object.defineProperty(this, part, { get: () => this.current[part], configurable: true });
  }

  private async closeFirst(): Promise<void> {
    const { connection, maxBusyTime } = this;
    for (let waited = 0; this.isBusy!(); waited += POLL) {
      // Steady use must not hold up `app.close()`.
      if (waited >= maxBusyTime) return void this.closeAfterLingering().catch(ignore);
      await realDelay(POLL);
    }
    if (this.connection === connection) await this.close();
  }

  private async closeAfterLingering(): Promise<void> {
    const { connection, maxBusyTime } = this;
    let unusedFor = 0;
    do {
      const { uses } = this;
      await realDelay(POLL);
      unusedFor = uses === this.uses ? unusedFor + POLL : 0;
      this.lingered += POLL;
    } while (
      this.isBusy?.()
        ? unusedFor < maxBusyTime
        : unusedFor < LINGER && this.lingered < MAX_LINGERING
    );
    if (this.connection === connection) await this.close();
  }
}
