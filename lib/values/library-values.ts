import { hasMethods } from '../support/checks.js';

/** What is called of the libraries' values. None of the libraries is imported. */
interface LibraryValue {
  [Symbol.toStringTag]?: unknown;
  _isAMomentObject?: unknown;
  _z?: { name?: string } | null;
  _milliseconds?: unknown;
  _days?: unknown;
  _months?: unknown;
  _bsontype?: unknown;
  humanize?: unknown;
  toString(options?: object): string;
  valueOf(): number;
  utcOffset(): number;
  isLocal(): boolean;
  locale(): string;
  toHexString(): string;
}

/**
 * All that can be seen of a value from a well-known library whose own properties do not say it, or
 * cannot be read. Undefined for any other object.
 */
export function libraryValueOf(object: object): unknown[] | undefined {
  const value = object as LibraryValue;
  const tag = value[Symbol.toStringTag];
  // The text has the time zone, and any calendar but the usual one.
  if (typeof tag === 'string' && tag.startsWith('Temporal.')) return [tag, value.toString()];
  if (value._isAMomentObject === true && hasMethods(value, 'utcOffset', 'isLocal', 'locale'))
    return [
      'moment',
      value.valueOf(),
      value.utcOffset(),
      value.isLocal(),
      value._z?.name,
      value.locale(),
    ];
  if (typeof value.humanize === 'function' && typeof value._milliseconds === 'number')
    return ['moment.duration', value._milliseconds, value._days, value._months, value.locale()];
  // Before bson 6, the bytes are under a symbol.
  const isObjectId = value._bsontype === 'ObjectId' || value._bsontype === 'ObjectID';
  if (
    isObjectId &&
    hasMethods(value, 'toHexString') &&
    Object.getOwnPropertySymbols(value).length > 0
  )
    return ['ObjectId', value.toHexString()];
  return undefined;
}
