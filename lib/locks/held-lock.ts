import type { Timer } from '../support/clock.js';
import type { NodeContext } from '../node/context.js';
import type { Duration } from '../support/duration.js';
import { ignore, LockLostError } from '../support/errors.js';
import type { Timers } from '../support/timers.js';
import type { LockBackend } from './lock-backend.js';
import { DEFAULT_LOCK_SETTINGS, parseLockOptions, type Lock } from './lock-options.js';
import type { WaiterSignals } from './waiter-queues.js';

export interface LockParts {
  readonly node: NodeContext;
  /** Not the node's, which stop at shutdown: a job that is still draining may take a lock. */
  readonly timers: Timers;
  readonly backend: LockBackend;
  readonly turns: WaiterSignals;
  readonly held: Set<HeldLock>;
}

export interface Grant {
  readonly key: string;
  readonly token: number;
  readonly fencingToken: number;
  readonly ttl: number;
  readonly minHold: number;
  readonly permits: number;
  autoExtend: boolean;
  /** When the request that won the lock was sent. */
  readonly sentAt: number;
}

/** Stores round their time down to the millisecond, which can end a lease that much sooner. */
const ROUNDING = 1;

/**
 * A lock in its holder's hands. The lease is counted from when it was asked for, so it ends here
 * no later than in the store, and the holder is told before anyone else can be let in.
 */
export class HeldLock implements Lock {
  readonly key: string;
  readonly fencingToken: number;
  readonly #parts: LockParts;
  readonly #grant: Grant;
  #validUntil = 0;
  #loss: LockLostError | undefined;
  #controller: AbortController | undefined;
  #timer: Timer | undefined;
  #released = false;
  #isUsed = false;
  #renewalError: unknown;

  constructor(parts: LockParts, grant: Grant) {
    this.key = grant.key;
    this.fencingToken = grant.fencingToken;
    this.#parts = parts;
    this.#grant = grant;
    parts.held.add(this);
    this.#leased(grant.sentAt, grant.ttl);
  }

  get signal(): AbortSignal {
    const controller = (this.#controller ??= new AbortController());
    const { loss } = this;
    if (loss) controller.abort(loss);
    return controller.signal;
  }

  /** Set once the lease has been lost. It looks at the clock, because timers can be late. */
  get loss(): LockLostError | undefined {
    if (!this.#released && this.#parts.node.clock.now() >= this.#validUntil)
      this.lose(this.#renewalError);
    return this.#loss;
  }

  get permits(): number {
    return this.#grant.permits;
  }

  get grant(): Readonly<Grant> {
    return this.#grant;
  }

  get isHeld(): boolean {
    return !this.loss && !this.#released;
  }

  /** Marks the start of work under the lock. Until then, `minHold` has nothing to guard. */
  beginWork(autoExtend = this.#grant.autoExtend): void {
    this.#isUsed = true;
    this.#grant.autoExtend = autoExtend;
  }

  /** Whether another caller is waiting for it, or may be. */
  isWanted(): Promise<boolean> {
    return this.#parts.backend.isWanted(this.key).catch(() => true);
  }

  async extend(ttl: Duration = this.#grant.ttl): Promise<void> {
    const { node, backend } = this.#parts;
    const length = parseLockOptions(DEFAULT_LOCK_SETTINGS, { ttl }, node.log).ttl;
    if (!this.isHeld) throw this.#loss ?? new LockLostError(this.key);
    const sentAt = node.clock.now();
    // A shorter lease may take effect even if its reply is lost.
    if (sentAt + length < this.#validUntil) this.#leased(sentAt, length);
    const extended = await backend.extend(this.key, this.#grant.token, length);
    // A release that overlaps the renewal is not a loss.
    if (this.#released) return;
    if (!extended) this.lose();
    if (this.loss) throw this.loss;
    this.#leased(sentAt, length);
  }

  async release(): Promise<boolean> {
    const { node, backend, turns, held } = this.#parts;
    const { token, minHold, sentAt } = this.#grant;
    if (this.#released) return false;
    const wasHeld = this.isHeld;
    this.#released = true;
    this.#timer?.cancel();
    held.delete(this);
    const holdFor = this.#isUsed && minHold > 0 ? sentAt + minHold - node.clock.now() : 0;
    const outcome = await backend.release(this.key, token, Math.max(0, holdFor)).catch(ignore);
    if (!outcome) return false;
    turns.pass(outcome.next);
    // Still in time by our clock, and not ours in the store: a failover or a flush took it.
    if (!outcome.released && node.clock.now() < this.#validUntil) this.lose();
    return wasHeld && outcome.released;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.release();
  }

  lose(cause?: unknown): void {
    const { node, held } = this.#parts;
    if (this.#loss) return;
    this.#loss = new LockLostError(this.key, cause === undefined ? undefined : { cause });
    this.#timer?.cancel();
    held.delete(this);
    node.counters.locksLost++;
    node.events.emit.lockLost?.({ key: this.key });
    this.#controller?.abort(this.#loss);
  }

  #leased(sentAt: number, ttl: number): void {
    this.#validUntil = sentAt + ttl - ROUNDING;
    this.#schedule(sentAt + ttl / 3);
  }

  #schedule(renewAt: number): void {
    const {
      timers,
      node: { clock },
    } = this.#parts;
    const next = this.#grant.autoExtend ? Math.min(renewAt, this.#validUntil) : this.#validUntil;
    this.#timer?.cancel();
    this.#timer = timers.background(next - clock.now(), () => {
      if (!this.isHeld) return;
      // The next try is set first, so that the loss is noticed while a renewal hangs.
      this.#schedule(clock.now() + this.#grant.ttl / 6);
      if (this.#grant.autoExtend)
        this.extend().catch((error: unknown) => (this.#renewalError = error));
    });
  }
}
