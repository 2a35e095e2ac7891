import { checkObject, invalid, toFunction, toText } from '../support/checks.js';
import { ConfigurationError } from '../support/errors.js';
import { digest, randomId } from '../support/ids.js';
import type { Log } from '../support/log.js';
import type { ArgumentKeys } from './argument-keys.js';
import { BUILTIN_ERRORS, type Fields } from './builtins.js';
import {
  classOf,
  hiddenStateOf,
  losesStateWhenCopied,
  mayDifferByInstance,
  sourcesOf,
  traitsOf,
  type Class,
} from './classes.js';
import {
  innerClassesOf,
  libraryCodecOf,
  POSTGRES_RESULT,
  postgresCodec,
  type Codec,
} from './library-types.js';

export interface KnownType {
  /** What stored entries call it. */
  id: string;
  /** What the default encoding adds to the id: a hash of the decorators that decide its JSON, or nothing. */
  readonly traits: string;
  /** Tells it from other types in this process. */
  readonly serial: number;
  readonly isError: boolean;
  readonly type: Class;
  readonly codec: Codec | undefined;
  /** Why its instances are refused, if they are. */
  problem: string | undefined;
  /** An instance has been found to survive copying, and the others are like it. */
  isTried: boolean;
  /**
   * Set for a learned class with an empty body, as TypeScript emits for older targets. Its source
   * cannot tell it from another of its name, so only the fields seen on this node are accepted.
   */
  readonly seenFields: Set<string> | undefined;
}

/** Says why a value cannot be kept, and what to do. */
export class UnfitValue extends Error {}

const MAX_LEARNED = 10_000;
const MAX_SEEN_FIELDS = 1000;
const TRAITS_LENGTH = 9;
let serial = 0;

export function noteFields(seen: Set<string>, names: readonly string[]): void {
  if (seen.size < MAX_SEEN_FIELDS) for (const name of names) seen.add(name);
}

function describe(
  id: string,
  type: Class,
  codec: Codec | undefined,
  more: Partial<KnownType> = {},
): KnownType {
  const problem = codec ? undefined : hiddenStateOf(type);
  const isError = sourcesOf(type).some((source) =>
    /^function \w*Error\(\) \{\s*\[native code\]/.test(source),
  );
  return {
    id,
    traits: '',
    serial: ++serial,
    isError,
    type,
    codec,
    problem,
    isTried: false,
    seenFields: undefined,
    ...more,
  };
}
const EMPTY_CLASS = /^class\b[^{]*\{\s*\}$/;

/**
 * The classes that this node can rebuild. A listed class goes by its name. One learned from a
 * stored instance goes by its name and a hash of its source, so that another node never mistakes
 * a different class of that name for it.
 */
export class TypeRegistry {
  /** The classes whose instances stand in a derived key for less than they hold. */
  argumentKeys: ArgumentKeys | undefined;
  private readonly byClass = new WeakMap<Class, KnownType>();
  /** Null marks an id that two classes on this node would share. */
  private readonly byId = new Map<string, KnownType | null>();

  constructor(
    classes: readonly Class[] | Readonly<Record<string, Class>>,
    codecs: readonly Codec[],
    private readonly log: Log,
  ) {
    if (!Array.isArray(classes)) checkObject(classes, 'classes');
    if (!Array.isArray(codecs as unknown)) throw invalid('codecs', 'an array', codecs);
    for (const type of BUILTIN_ERRORS) this.list(type.name, type, undefined);
    for (const codec of codecs) {
      checkObject(codec, 'codecs[]');
      for (const method of ['encode', 'decode'] as const) {
        toFunction(Reflect.get(codec, method), `codecs[].${method}`);
      }
      this.list(
        toText(codec.name, 'codecs[].name'),
        toFunction(codec.type, 'codecs[].type'),
        codec,
      );
    }
    for (const [name, given] of Object.entries(classes)) {
      // `moment` and `dayjs` are functions that share the prototype of their class.
      const type =
        classOf({}, Object(toFunction(given, `classes[${name}]`).prototype) as object) ?? given;
      if (!this.byClass.has(type))
        this.list(Array.isArray(classes) ? type.name : name, type, libraryCodecOf(type));
    }
    this.byId.set(POSTGRES_RESULT, describe(POSTGRES_RESULT, Array, postgresCodec(Array)));
    const { Temporal } = globalThis as { Temporal?: Fields };
    const temporal = Object.getOwnPropertyNames(Temporal ?? {}).map((name) => Temporal![name]);
    for (const type of [...Object.values(classes).flatMap(innerClassesOf), ...temporal]) {
      if (typeof type === 'function') this.of(type);
    }
  }

  /** Learns the class if it is new. */
  of(type: Class): KnownType {
    return this.byClass.get(type) ?? this.learn(type);
  }

  /** The type of an instance that is to be stored. Throws `UnfitValue`. */
  ofInstance(value: object, prototype: object): KnownType {
    const type = classOf(value, prototype);
    if (!type)
      throw new UnfitValue('its prototype belongs to no class. Copy it to a plain object.');
    const known = this.of(type);
    if (!known.isTried && !known.codec && !known.problem && losesStateWhenCopied(type, value))
      known.problem = `${type.name} keeps its state in a WeakMap. Add a codec for it to \`codecs\`.`;
    known.isTried ||= known.codec !== undefined || !mayDifferByInstance(type);
    if (known.problem) throw new UnfitValue(known.problem);
    return known;
  }

  /** Finds a type by the id that a serializer's entry has. */
  find(id: string): KnownType | undefined {
    return this.byId.get(id) ?? undefined;
  }

  /** Finds a type by an id that also has the type's traits. */
  findExactly(id: string): KnownType | undefined {
    const plain = this.find(id);
    if (plain) return plain.traits === '' ? plain : undefined;
    const known = this.find(id.slice(0, -TRAITS_LENGTH));
    return known?.traits === id.slice(-TRAITS_LENGTH) ? known : undefined;
  }

  private list(id: string, type: Class, codec?: Codec): void {
    if (this.byId.has(id)) {
      throw new ConfigurationError(
        `Two classes or codecs are named "${id}". Give each its own name: ` +
          `\`classes: { First${id}: A, Second${id}: B }\`.`,
      );
    }
    const known = describe(id, type, codec);
    if (known.problem)
      throw new ConfigurationError(`\`classes\` cannot list ${id}: ${known.problem}`);
    this.byClass.set(type, known);
    this.byId.set(id, known);
  }

  private learn(type: Class): KnownType {
    const sources = sourcesOf(type);
    const builtin = sources[0].includes('[native code]') ? this.find(type.name) : undefined;
    // An Error class from another realm.
    if (builtin && BUILTIN_ERRORS.includes(builtin.type as ErrorConstructor)) return builtin;

    const codec = libraryCodecOf(type);
    const isPostgres = codec?.name === POSTGRES_RESULT;
    const id = isPostgres ? codec.name : `${type.name}#${digest(sources.join('\n')).slice(0, 8)}`;
    const traits = traitsOf(type);
    const known = describe(id, type, codec, {
      traits: traits && `#${digest(traits)}`.slice(0, TRAITS_LENGTH),
      seenFields: EMPTY_CLASS.test(sources[0]) ? new Set<string>() : undefined,
    });
    if (this.byId.size >= MAX_LEARNED)
      known.problem = `this node has met ${MAX_LEARNED} classes. Define ${type.name} once, not for each call.`;
    this.byClass.set(type, known);
    if (known.problem) return known;

    const twin = isPostgres ? undefined : this.byId.get(id);
    if (twin === undefined) this.byId.set(id, known);
    else this.separate(id, twin ? [twin, known] : [known]);
    return known;
  }

  /** Gives look-alike classes ids that no other node has, which makes their entries misses there. */
  private separate(id: string, twins: KnownType[]): void {
    this.byId.set(id, null);
    for (const twin of twins) {
      twin.id = `${id}#${randomId()}`;
      this.byId.set(twin.id, twin);
    }
    this.log.warnOnce(
      `two classes are named ${twins[0].type.name} and look alike, so nodes cannot share their ` +
        'entries. List them under different names: `classes: { First: A, Second: B }`.',
    );
  }
}

/** An entry holds an instance that this node cannot rebuild. */
export class UnknownClassError extends Error {
  constructor(id: string) {
    const name = id.split('#')[0];
    super(
      `an entry holds a ${name}, which this node has not stored yet, so it counts as a miss. ` +
        `Add ${name} to \`classes\` on every node to read such entries from the start. If it is there, the entry is from before that.`,
    );
  }
}

export function unknownClass(id: string): never {
  throw new UnknownClassError(id);
}
