import { StoreRefusal, type Notify, type StoreCall } from '../protocol/ports.js';
import type { Timer } from '../support/clock.js';
import type { NodeContext } from '../node/context.js';
import { ignore, messageOf, StoreUnavailableError } from '../support/errors.js';
import type { BreakerState } from '../node/events.js';
import { Watchdog, type Watched } from './watchdog.js';

export interface BreakerSettings {
  /** Failures in a row that open the breaker. `Infinity` never opens it. */
  readonly threshold: number;
  readonly openFor: number;
}

export interface CircuitBreakerSettings {
  readonly target: 'l2' | 'backplane';
  readonly shard?: string | undefined;
  readonly description: string;
  readonly breaker: BreakerSettings;
  readonly timeout: number;
  probe(call: StoreCall): Promise<unknown>;
  /** Why calls get no answer, if that is known. */
  obstacle?(): string | undefined;
}

class Call implements StoreCall, Watched {
  index = -1;
  deadline = 0;
  abandoned = false;

  constructor(
    public timeout: number,
    readonly notify: Notify,
    private readonly fail: (error: unknown) => void,
    private readonly target: CircuitBreakerSettings,
  ) {}

  prolong(time: number): void {
    this.timeout += time;
    this.deadline += time;
  }

  timeOut(): void {
    this.abandoned = true;
    const reasons = [`no answer within ${Math.round(this.timeout)} ms`, this.target.obstacle?.()];
    this.fail(new Error(reasons.filter(Boolean).join('. ')));
  }
}

/**
 * The way to L2 or the backplane: every call has a timeout, and a circuit breaker ends the
 * waiting when calls keep failing (G5). Probes run in the background, so no caller pays for one.
 */
export class CircuitBreaker {
  state: BreakerState = 'closed';
  /** A call has failed and no probe has succeeded since. The log has one line for each change. */
  failing = false;
  onRecover: (() => void) | undefined;
  private readonly watchdog: Watchdog;
  private failures = 0;
  private failedSinceProbe = false;
  private lastError: unknown;
  private probeTimer: Timer | undefined;
  private closed = false;

  constructor(
    private readonly node: NodeContext,
    private readonly settings: CircuitBreakerSettings,
  ) {
    this.watchdog = new Watchdog(node.clock);
  }

  get available(): boolean {
    return this.state === 'closed' && !this.closed;
  }

  /** Whether the last call that ended has failed. */
  get hasJustFailed(): boolean {
    return this.failures > 0;
  }

  get timeout(): number {
    return this.settings.timeout;
  }

  get callsInFlight(): number {
    return this.watchdog.size;
  }

  /** Rejects with `StoreUnavailableError` only. The outcome of a rejected call is unknown. */
  call<T>(
    run: (call: StoreCall) => Promise<T>,
    timeout = this.timeout,
    notify: Notify = false,
  ): Promise<T> {
    return this.available ? this.send(run, timeout, notify) : Promise.reject(this.unavailable());
  }

  unavailable(cause = this.lastError): StoreUnavailableError {
    return new StoreUnavailableError(this.settings.description, cause);
  }

  /** Ends the calls under way without counting them as failures. Later calls are sent as usual. */
  abandonCalls(): void {
    const { closed } = this;
    this.closed = true;
    this.watchdog.close();
    this.closed = closed;
  }

  close(): void {
    this.closed = true;
    this.lastError = new Error('the application has shut down');
    this.watchdog.close();
  }

  private send<T>(
    run: (call: StoreCall) => Promise<T>,
    timeout: number,
    notify: Notify,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      const fail = (error: unknown): void => {
        if (error instanceof StoreRefusal) return reject(this.noteRefusal(error));
        if (!this.closed) this.noteFailure(error);
        reject(this.unavailable());
      };
      const onError = (error: unknown): void => {
        if (this.watchdog.forget(call)) fail(error);
      };
      const call = new Call(timeout, notify, fail, this.settings);
      this.watchdog.watch(call, timeout);
      try {
        run(call).then((result) => {
          if (!this.watchdog.forget(call)) return;
          this.failures = 0;
          resolve(result);
        }, onError);
      } catch (error) {
        onError(error);
      }
    });
  }

  private noteRefusal(error: StoreRefusal): StoreUnavailableError {
    this.node.log.warnOnce(`${this.settings.description} refused a write: ${error.message}.`);
    this.node.events.emit.l2Error?.({ error });
    return this.unavailable(error);
  }

  private noteFailure(error: unknown): void {
    const { target, description, breaker } = this.settings;
    const { emit } = this.node.events;
    this.lastError = error;
    this.failedSinceProbe = true;
    if (!this.failing) {
      this.failing = true;
      this.node.log.warn(`${description} is failing: ${messageOf(error)}`);
      this.scheduleProbe();
    }
    if (++this.failures >= breaker.threshold && this.state === 'closed') this.enter('open');
    (target === 'l2' ? emit.l2Error : emit.backplaneError)?.({ error });
  }

  private scheduleProbe(): void {
    this.probeTimer?.cancel();
    this.probeTimer = this.node.timers.background(
      this.settings.breaker.openFor,
      () => void this.probe().catch(ignore),
    );
  }

  private async probe(): Promise<void> {
    // A store can answer probes and still refuse writes. It has recovered when nothing fails.
    const quiet = !this.failedSinceProbe;
    this.failedSinceProbe = false;
    const wasOpen = this.state === 'open';
    if (wasOpen) this.enter('half-open');
    try {
      await this.send((call) => this.settings.probe(call), this.timeout, false);
    } catch {
      if (wasOpen) this.enter('open');
      else if (this.state === 'closed') this.scheduleProbe();
      return;
    }
    if (wasOpen) this.enter('closed');
    else if (this.state !== 'closed') return;
    if (wasOpen || quiet) {
      this.failing = false;
      this.node.log.info(`${this.settings.description} is back.`);
    } else {
      this.scheduleProbe();
    }
    this.onRecover?.();
  }

  private enter(state: BreakerState): void {
    if (this.closed) return;
    this.state = state;
    if (state === 'open') this.scheduleProbe();
    const { target, shard } = this.settings;
    this.node.events.emit.breaker?.(shard ? { target, state, shard } : { target, state });
  }
}
