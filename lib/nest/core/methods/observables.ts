import { from, lastValueFrom, toArray, type Observable, type Subscriber } from 'rxjs';

const MARK = '@emissions';

/** What an Observable emitted, when that was not exactly one value. */
interface Emissions {
  [MARK]: unknown[];
}

/** Its subscriber left before the first value, and so before its outcome was known. */
const ABANDONED: Emissions = { [MARK]: [] };

export function wasAbandoned(result: unknown): boolean {
  return result === ABANDONED;
}

export function isEmissions(value: unknown): value is Emissions {
  return typeof value === 'object' && value !== null && MARK in value;
}

/** A single emission is stored bare, so that `cache.get` and `@CachePut` agree with it. */
export async function collect(source: Observable<unknown>): Promise<unknown> {
  const values = await lastValueFrom(source.pipe(toArray()));
  return values.length === 1 ? values[0] : { [MARK]: values };
}

export function replay(emissions: Emissions): Observable<unknown> {
  return from(emissions[MARK]);
}

/** Passes values on as they come. Resolves when the source ends or the subscriber leaves. */
export function forward(
  source: Observable<unknown>,
  subscriber: Subscriber<unknown>,
): Promise<Emissions> {
  return new Promise((resolve, reject) => {
    const done = (): void => resolve({ [MARK]: [] });
    let hasEmitted = false;
    if (!subscriber.closed) {
      subscriber.add(
        source.subscribe({
          next(value) {
            hasEmitted = true;
            subscriber.next(value);
          },
          error: reject,
          complete: done,
        }),
      );
    }
    subscriber.add(() => (hasEmitted ? done() : resolve(ABANDONED)));
  });
}

export function valuesOf(result: unknown): unknown[] {
  return isEmissions(result) ? result[MARK] : [result];
}

export function emitAll(result: unknown, subscriber: Subscriber<unknown>): void {
  for (const value of valuesOf(result)) subscriber.next(value);
  subscriber.complete();
}
