import { lastValueFrom, toArray, type Observable } from 'rxjs';

/** What an Observable emitted, when that was not exactly one value. No user's value is one of these. */
export class Emissions {
  constructor(readonly values: readonly unknown[]) {}
}

/** Its values have been passed on as they came. */
export const PASSED_ON = new Emissions([]);
/** Its subscriber left before the first value, and so before its outcome was known. */
export const ABANDONED = new Emissions([]);

/** In an entry, emissions are a plain object with this one property. Earlier releases read and write the same. */
export const STORED_EMISSIONS = '@emissions';

export function looksLikeEmissions(value: unknown): value is { [STORED_EMISSIONS]: unknown[] } {
  return typeof value === 'object' && value !== null && STORED_EMISSIONS in value;
}

/** A single emission is stored bare, so that `cache.get` and `@CachePut` agree with it. */
export async function collect(source: Observable<unknown>): Promise<unknown> {
  const values = await lastValueFrom(source.pipe(toArray()));
  return values.length === 1 ? values[0] : new Emissions(values);
}

export function valuesOf(result: unknown): readonly unknown[] {
  return result instanceof Emissions ? result.values : [result];
}
