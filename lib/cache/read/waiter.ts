import type { Timer } from '../../support/clock.js';
import { FactoryTimeoutError } from '../../support/errors.js';
import { givenName } from '../../node/tenant-names.js';
import type { ReadResult } from '../entry/entry.js';
import type { Call, Result, Retry } from './call.js';
import type { Flight, FlightListener, Outcome } from './flight.js';
import type { ReadParts } from './parts.js';
import { hasLocksOf, verdictOn } from './sharing.js';
import { isFailSafeError } from './stale-serving.js';

/** How often a caller that holds a lock looks whether the load that it waits for may need that lock. */
const DEADLOCK_CHECK = 250;

/** One caller's wait for a flight, under that caller's own timeouts and fail-safe. */
export class Waiter implements FlightListener {
  index = -1;
  /** Undefined once it has its answer. */
  private timers: Timer[] | undefined = [];

  constructor(
    private readonly parts: ReadParts,
    private readonly flight: Flight,
    readonly call: Call,
    /** Answers the caller. With undefined, the caller starts over. */
    private readonly resolve: (result: Result | undefined | Promise<never>) => void,
  ) {}

  onMiss(): void {
    const { flight, call } = this;
    const { failSafe, softTimeout, hardTimeout, lockTimeout } = call.options;
    const held = flight.fallback.held(call.options);
    if (held && this.servesAtOnce(held)) {
      flight.hasServedStale = true;
      return this.leave(held);
    }
    const isProtected = held !== undefined && failSafe.enabled;
    if (!isProtected) call.countMiss(flight.fallback.found);
    if (isProtected && softTimeout < Infinity) this.after(softTimeout, () => this.onSoftTimeout());
    if (hardTimeout !== undefined) this.after(hardTimeout, () => this.onHardTimeout(hardTimeout));
    if (flight.call !== call) this.after(lockTimeout, () => this.checkLockTimeout());
    if (call.scopes.length > 0 && call.sharing && call.locks.length > 0) this.watchForDeadlock();
  }

  onOutcome(outcome: Outcome): void {
    const { call, flight } = this;
    if (outcome === 'gave up') return void this.onLockTimeout();
    const isCacheError = 'error' in outcome && !outcome.byFactory;
    const verdict = isCacheError ? 'take' : verdictOn(call, flight, outcome, this.parts.l1);
    if (verdict !== 'take') return this.startOver(verdict);
    if (!('error' in outcome)) return this.finish(outcome);
    const fail = (): void => {
      if (!this.timers) return;
      call.noteFailure(flight.load);
      this.finish(Promise.reject(outcome.error));
    };
    if (isCacheError || !isFailSafeError(call.options, outcome.error)) fail();
    else void this.serveFailSafe().then(fail);
  }

  private servesAtOnce({ entry, stale }: ReadResult): boolean {
    const { flight } = this;
    if (!stale && entry.version !== flight.replaces?.version) return false;
    // A caller who joins a long load cannot go by what L2 said at its start.
    if (flight.fallback.needsRecheck(entry)) return false;
    return !stale || this.parts.stale.servesAtOnce(entry, this.call.options);
  }

  private async onSoftTimeout(): Promise<void> {
    const { flight, call, parts } = this;
    if (!(await this.serveFailSafe(() => parts.node.events.emit.softTimeout?.({ key: call.key }))))
      return;
    flight.hasServedStale = true;
    const { backgroundCompletion, softTimeout } = flight.call.options;
    if (backgroundCompletion) flight.moveToBackground();
    else if (flight.isInBackground) flight.load?.timeOut(softTimeout);
  }

  /** For a wait on a load that is another node's, or that has a more patient caller's options. */
  private onHardTimeout(timeout: number): void {
    const { flight, call } = this;
    if (flight.load && (flight.call.options.hardTimeout ?? Infinity) <= timeout) return;
    flight.waiters.delete(this);
    this.parts.node.events.emit.hardTimeout?.({ key: call.key });
    const error = new FactoryTimeoutError(givenName(call.key), timeout);
    this.onOutcome({ error, byFactory: true });
  }

  private watchForDeadlock(): void {
    const { flight, call } = this;
    const isOwnLoad = (): boolean => flight.load !== undefined && hasLocksOf(flight, call);
    const check = async (): Promise<void> => {
      const wanted = isOwnLoad() ? [] : await Promise.all(call.locks.map((one) => one.areWanted()));
      if (!this.timers || isOwnLoad()) return;
      if (!wanted.includes(true)) return this.watchForDeadlock();
      this.startOver('under own locks');
      // Its own flight would otherwise run its factory a second time, beside the new one.
      if (flight.call === call) flight.end('gave up');
    };
    const { timers } = this.parts.node;
    this.timers!.push(timers.orInRealTime('wait', DEADLOCK_CHECK, () => void check()));
  }

  private checkLockTimeout(): unknown {
    const { load, fallback } = this.flight;
    const { options } = this.call;
    const { lockTimeout } = options;
    // While the load is another node's, the flight does the taking over, once for all.
    const left = load ? load.startedAt + lockTimeout - this.parts.node.clock.now() : lockTimeout;
    const goesOn = left > 0 && !(options.failSafe.enabled && fallback.held(options));
    return goesOn ? this.after(left, () => this.checkLockTimeout()) : this.onLockTimeout();
  }

  private async onLockTimeout(): Promise<void> {
    const { key, options } = this.call;
    if (!this.timers) return;
    this.parts.node.log.warnOnce('a caller waited `lockTimeout` for a load. Its factory is slow.');
    this.parts.node.events.emit.lockTimeout?.({ key });
    if (options.failSafe.enabled) await this.serveFailSafe();
    this.leave(undefined);
  }

  private async serveFailSafe(before?: () => void): Promise<boolean> {
    const held = await this.flight.fallback.confirmed(this.call.options);
    if (!held || !this.timers) return false;
    before?.();
    if (held.stale) this.parts.stale.reportFailSafe(held.entry);
    this.leave(held);
    return true;
  }

  private after(delay: number, action: () => unknown): void {
    this.timers!.push(this.parts.node.timers.wait(delay, action));
  }

  private startOver(how: Retry): void {
    this.call.startOver(how);
    this.leave(undefined);
  }

  /** Answers the caller while the flight goes on. */
  private leave(result: Result | undefined): void {
    this.flight.waiters.delete(this);
    this.finish(result);
  }

  private finish(result: Result | undefined | Promise<never>): void {
    if (!this.timers) return;
    for (const timer of this.timers) timer.cancel();
    this.timers = undefined;
    this.resolve(result);
  }
}
