import { tap, type Observable, type Subscriber } from 'rxjs';
import { captureAppContext, captureScopes } from '../../../scopes/scope.js';
import { ABANDONED, collect, PASSED_ON, valuesOf } from './observables.js';

/**
 * How a method's values reach a subscriber. `live`: as they come. `held`: once its entries have been stored or evicted.
 * A held call goes on if its subscriber leaves: others may have joined its load, and only its end tells that a write is done.
 */
export type Delivery = 'live' | 'held';

/** One subscriber of a decorated method's Observable, and so one run of the call. */
export class Subscription {
  /** The values that the method's Observable has given, and the subscriber has not had yet. */
  readonly held: unknown[] = [];
  /** Runs the subscribing to the method's Observable, if that has to wait for its arguments. */
  schedule: ((subscribe: () => void) => void) | undefined;
  private readonly inContext = captureAppContext();
  /** Resolves when the decorators have ended. Undefined from then on. */
  private running: Promise<void> | undefined;

  constructor(
    private readonly subscriber: Subscriber<unknown>,
    private readonly delivery: Delivery,
  ) {}

  /** Whether the subscriber has left, and so the work is to stop. */
  get isCancelled(): boolean {
    return this.subscriber.closed && this.delivery === 'live';
  }

  /** Starts the call, and gives the subscriber what it comes to. */
  run(start: () => Promise<unknown>): void {
    const { subscriber } = this;
    let end!: () => void;
    this.running = new Promise((resolve) => (end = resolve));
    const deliver = (values: readonly unknown[]): void => {
      this.running = undefined;
      end();
      for (const value of values) subscriber.next(value);
    };
    start().then(
      (result) => {
        deliver(valuesOf(result));
        subscriber.complete();
      },
      (error: unknown) => {
        deliver(this.held);
        subscriber.error(error);
      },
    );
  }

  /** Calls the listener at the moment of a cancellation, with a promise of the decorators' end. */
  onCancel(listener: (ended: Promise<void>) => void): void {
    this.subscriber.add(() => this.running && this.isCancelled && listener(this.running));
  }

  /** Subscribes to the method's Observable in the subscriber's async context. Resolves when it ends or is cancelled. */
  follow(source: Observable<unknown>): Promise<unknown> {
    const { schedule } = this;
    if (!schedule) return this.subscribe(source);
    const inScopes = captureScopes();
    return new Promise((resolve) =>
      schedule(() => resolve(inScopes(() => this.subscribe(source)))),
    );
  }

  private subscribe(source: Observable<unknown>): Promise<unknown> {
    const { subscriber, delivery, held } = this;
    const hold = (value: unknown): void => void held.push(value);
    if (delivery === 'held') return this.inContext(() => collect(source.pipe(tap(hold))));
    return new Promise((resolve, error) => {
      let isPassedOn = false;
      const next = (value: unknown): void => {
        isPassedOn = true;
        subscriber.next(value);
      };
      const observer = { next, error, complete: () => resolve(PASSED_ON) };
      // Also for a subscriber that has left: nothing else would handle the rejection of a `from(promise)`.
      subscriber.add(this.inContext(() => source.subscribe(observer)));
      subscriber.add(() => resolve(isPassedOn ? PASSED_ON : ABANDONED));
    });
  }
}
