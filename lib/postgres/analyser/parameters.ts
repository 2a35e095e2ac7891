// The values of a statement's constants, where their text is known exactly.
import { canonical, type KeyType } from '../rows.js';
import { fitsType } from './expressions.js';
import {
  DEPENDS_ON_TIME,
  MAX_VALUES,
  mayMeanNow,
  Untrackable,
  type Analysis,
  type Constant,
} from './model.js';

/** pg sends an object with `toPostgres` as that function's result, which is not known here. */
function holdsNow(value: unknown): boolean {
  if (Array.isArray(value)) return value.some(holdsNow);
  if (typeof value === 'string') return mayMeanNow(value);
  const { toPostgres } = Object(value) as { toPostgres?: unknown };
  return typeof toPostgres === 'function';
}

/** The parameters of one run of a statement. */
export class Parameters {
  private readonly given: readonly unknown[];

  /** Throws `Untrackable`. It copies the lists, which the caller may change before they are looked at. */
  constructor(
    private readonly uses: Analysis['parameters'],
    given: readonly unknown[],
  ) {
    for (const [number, types] of uses)
      if (types.has(undefined) && holdsNow(given[number - 1]))
        throw new Untrackable(DEPENDS_ON_TIME);
    this.given = given.map((one): unknown => (Array.isArray(one) ? [...one] : one));
  }

  /** As a column of that type would print them. Undefined if that is not known, or they are too many. A null equals nothing. */
  valuesOf(constant: Constant, type: KeyType): string[] | undefined {
    const { parameter, literal, isArray = false } = constant;
    const given = parameter === undefined ? literal : this.given[parameter - 1];
    if (given === null || given === undefined) return [];
    if (!fitsType(constant, type) || Array.isArray(given) !== isArray) return undefined;
    const list = (isArray ? (given as unknown[]) : [given]).filter((one) => (one ?? null) !== null);
    if (list.length > MAX_VALUES) return undefined;
    const values = list.map((one) =>
      ['string', 'number', 'bigint'].includes(typeof one)
        ? canonical(type, String(one))
        : undefined,
    );
    if (values.includes(undefined)) return undefined;
    // A cast or `ARRAY[…]` may take such a text for an array, and compare its elements.
    if (type !== 'uuid' && typeof given === 'string' && /^\s*[{[]/.test(given)) return undefined;
    // A parameter has one type, which another of its uses may have decided. Few values survive every type.
    const isMixed = parameter !== undefined && this.uses.get(parameter)!.size > 1;
    if (isMixed && !list.every((one) => /^[1-9]\d{0,5}$/.test(String(one)))) return undefined;
    return values as string[];
  }
}
