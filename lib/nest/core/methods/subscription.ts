import { tap, type Observable, type Subscriber } from 'rxjs';
import { captureAppContext } from '../../../scopes/scope.js';
import { Abandoned, collect, PASSED_ON, resultOf, valuesOf } from './observables.js';

/**
 * How a method's values reach a subscriber. `live`: as they come. `held`: once its entries have been evicted or put.
 * `shared`: once its load has ended, which other callers may have joined, and so goes on if this one leaves.
 */
export type Delivery = 'live' | 'held' | 'shared';

/** One subscriber of a decorated method's Observable, and so one run of the call. */
export class Subscription {
  /** The values that the method's Observable has given, and the subscriber has not had yet. */
  readonly held: unknown[] = [];
  private readonly inContext = captureAppContext();
  /** Resolves when the decorators have ended. Undefined from then on. */
  private running: Promise<void> | undefined;

  constructor(
    private readonly subscriber: Subscriber<unknown>,
    private readonly delivery: Delivery,
  ) {}

  /** Whether the subscriber has left, and so the work is to stop. */
  get isCancelled(): boolean {
    return this.subscriber.closed && this.delivery !== 'shared';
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
    const { subscriber, delivery, held } = this;
    const hold = (value: unknown): void => void held.push(value);
    if (delivery === 'shared') return this.inContext(() => collect(source.pipe(tap(hold))));
    return new Promise((resolve, error) => {
      let isPassedOn = false;
      const passOn = (value: unknown): void => {
        isPassedOn = true;
        subscriber.next(value);
      };
      const observer =
        delivery === 'live'
          ? { next: passOn, error, complete: () => resolve(PASSED_ON) }
          : { next: hold, error, complete: () => resolve(resultOf(held)) };
      if (!subscriber.closed) subscriber.add(this.inContext(() => source.subscribe(observer)));
      subscriber.add(() => resolve(isPassedOn ? PASSED_ON : new Abandoned(held)));
    });
  }
}
