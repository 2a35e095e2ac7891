import { hasMethods } from '../support/checks.js';
import type { Fields } from './builtins.js';
import { sourcesOf, type Class } from './classes.js';

/** Stores instances of a class whose state is not in its own properties. */
export interface Codec<T = unknown, Encoded = unknown> {
  /** Names the class in stored entries. Change it when the encoding changes. */
  name: string;
  /** The class whose instances it stores. */
  type: Class<T>;
  /** Returns anything that the cache can store. */
  encode(value: T): Encoded;
  /** Rebuilds an instance from what `encode` returned. */
  decode(encoded: Encoded): T;
}

// Values of well-known libraries whose state is not all in their own properties. None of the
// libraries is imported: each is told by its prototype, and rebuilt through its own class.

type Coder = Pick<Codec<never, never>, 'decode'> & { encode(value: never): unknown };

interface Moment extends Fields {
  locale(name?: string): string;
  tz?(zone: string): unknown;
  _z?: { name: string } | null;
}

// prettier-ignore
const DURATION_FIELDS = [
  'years', 'months', 'weeks', 'days', 'hours', 'minutes', 'seconds', 'milliseconds', 'microseconds', 'nanoseconds',
];

/** One type of a library's. Keys and values both go by this table. */
interface LibraryType {
  /** How its instances are stored. Undefined if the class is not this type, or their own properties will do. */
  coder(type: Class, prototype: object): Coder | Codec | undefined;
  /** What stands for an instance in a key where there is no coder. Undefined if it is not this type. */
  keyOf?(value: object): unknown;
}

const LIBRARY_TYPES: readonly LibraryType[] = [
  {
    coder: (type, prototype) =>
      isPostgresResult(type, prototype) ? postgresCodec(type) : undefined,
  },
  { coder: temporal },
  {
    coder: objectId,
    keyOf: (value) => (isObjectId(value) ? ['ObjectId', value.toHexString()] : undefined),
  },
  { coder: (_type, prototype) => moment(prototype) },
];

/** Undefined if the class needs none. */
export function libraryCodecOf(type: Class): Codec | undefined {
  for (const library of LIBRARY_TYPES) {
    const coder = library.coder(type, type.prototype as object);
    if (coder) return { name: type.name, type, ...coder } as Codec;
  }
  return undefined;
}

/** What stands in a key for an instance that has no codec. Undefined if it is no library's. */
export function libraryKeyOf(value: object): unknown {
  return LIBRARY_TYPES.map((library) => library.keyOf?.(value)).find(Boolean);
}

/** The classes of the objects that instances of a library's class hold, which its users cannot list. */
export function innerClassesOf(type: Class): Class[] {
  const luxon = type as Class &
    Record<string, (...args: unknown[]) => Fields & { setZone(zone: string): Fields }>;
  const samples: Fields[] = [];
  if (hasMethods(type, 'isDateTime', 'fromMillis')) {
    samples.push(
      ...['system', 'utc', 'Europe/Paris', '?'].map((zone) => luxon.fromMillis(0).setZone(zone)),
    );
  } else if (hasMethods(type, 'isDuration', 'fromMillis', 'invalid')) {
    samples.push(luxon.fromMillis(0));
  } else if (hasMethods(type, 'isInterval', 'fromISO')) {
    const start = (luxon.fromISO('2030-01-01/P1D').start as object).constructor;
    return [start, ...innerClassesOf(start)];
  }
  const inner = samples
    .flatMap((sample) => Object.values(sample))
    .filter((field) => typeof field === 'object' && field !== null);
  return [...new Set(inner.map(({ constructor }) => constructor))].filter(
    (found) => found !== Object,
  );
}

function temporal(type: Class, prototype: object): Coder | undefined {
  const tag: unknown = Reflect.get(prototype, Symbol.toStringTag);
  if (
    typeof tag !== 'string' ||
    !tag.startsWith('Temporal.') ||
    !Object.hasOwn(prototype, Symbol.toStringTag)
  )
    return undefined;
  const decode = (content: unknown): never =>
    (type as unknown as { from(content: unknown): never }).from(content);
  // A duration's text would turn 1,500 milliseconds into 1.5 seconds.
  if (tag === 'Temporal.Duration')
    return {
      decode,
      encode: (value: Fields) =>
        Object.fromEntries(DURATION_FIELDS.map((name) => [name, value[name]])),
    };
  return {
    decode,
    encode: (value: { toString(options: object): string }) =>
      value.toString({ calendarName: 'always' }),
  };
}

function isObjectId(value: object): value is { toHexString(): string } {
  return (
    hasMethods(value, 'toHexString') &&
    /^ObjectI[dD]$/.test(String(Reflect.get(value, '_bsontype')))
  );
}

/** Before bson 6, the bytes are under a symbol. */
function objectId(type: Class, prototype: object): Coder | undefined {
  if (!isObjectId(prototype)) return undefined;
  const decode = (hex: string): never => new (type as unknown as new (hex: string) => never)(hex);
  if (Object.getOwnPropertySymbols(decode('0'.repeat(24))).length === 0) return undefined;
  return { decode, encode: (value: { toHexString(): string }) => value.toHexString() };
}

/** A moment or a duration. Its locale and its zone are shared objects, so they go by name. */
function moment(prototype: object): Coder | undefined {
  if (!hasMethods(prototype, 'localeData', 'locale', 'lang', 'toISOString', 'subtract'))
    return undefined;
  return {
    encode(value: Moment) {
      const fields = Object.entries(value).map(([name, field]) => [
        name,
        name === '_locale' || name === '_z' || typeof field === 'function' ? null : field,
      ]);
      return [Object.fromEntries(fields), value.locale(), value._z?.name];
    },
    decode([fields, locale, zone]: [Fields, string, string | undefined]) {
      const value = Object.assign(Object.create(prototype) as Moment, { ...fields });
      value.locale(locale);
      if (zone !== undefined) value.tz!(zone);
      return value as never;
    },
  };
}

function isPostgresResult(type: Class, prototype: object): boolean {
  const isArray = type.name === 'Result' && Array.isArray(Reflect.getPrototypeOf(prototype));
  return (
    isArray &&
    ['count', 'command', 'columns', 'statement'].every((name) => sourcesOf(type)[0].includes(name))
  );
}

export const POSTGRES_RESULT = 'postgres.js Result';

/**
 * For the array of rows that postgres.js returns, without its parsers and its connection's state.
 * The library does not export the class, so a node that has not met it passes `Array`.
 */
export function postgresCodec(type: Class): Codec {
  const create = (): unknown[] => new (type as unknown as new () => unknown[])();
  return {
    name: POSTGRES_RESULT,
    type,
    encode: (rows: unknown[] & { count: unknown; command: unknown; columns: Fields[] | null }) => [
      [...rows],
      {
        count: rows.count,
        command: rows.command,
        columns: rows.columns?.map(({ parser: _parser, ...column }) => column) ?? null,
      },
    ],
    decode([rows, about]: [unknown[], Fields]) {
      const result = create();
      for (let i = 0; i < rows.length; i++) {
        // In damaged bytes, a sparse array can claim billions.
        if (!(i in rows)) throw new TypeError('its rows have holes');
        result.push(rows[i]);
      }
      for (const name of ['count', 'command', 'columns'])
        Object.defineProperty(result, name, { value: about[name], writable: true });
      return result as never;
    },
  };
}
