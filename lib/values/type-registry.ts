import { checkObject, invalid, toFunction, toText } from '../support/checks.js';
import { ConfigurationError } from '../support/errors.js';
import { digest, randomId } from '../support/ids.js';
import type { Log } from '../support/log.js';
import { BUILTIN_ERRORS } from './builtins.js';
import { hiddenStateOf, sourcesOf, type Class } from './classes.js';

/** Stores instances of a class whose state is not in its own properties. */
export interface Codec<T = unknown, Encoded = unknown> {
  /** Names the class in stored entries. Change it when the encoding changes. */
  name: string;
  type: Class<T>;
  /** Returns anything that the cache can store. */
  encode(value: T): Encoded;
  decode(encoded: Encoded): T;
}

export interface KnownType {
  /** What stored entries call it. */
  id: string;
  readonly type: Class;
  readonly codec: Codec | undefined;
  /** Why its instances are refused, if they are. */
  readonly problem: string | undefined;
  /**
   * Set for a learned class with an empty body, as TypeScript emits for older targets. Its source
   * cannot tell it from another of its name, so only the fields seen on this node are accepted.
   */
  readonly seenFields: Set<string> | undefined;
}

const MAX_LEARNED = 10_000;
const EMPTY_CLASS = /^class\b[^{]*\{\s*\}$/;

/**
 * The classes that this node can rebuild. A listed class goes by its name. One learned from a
 * stored instance goes by its name and a hash of its source, so that another node never mistakes
 * a different class of that name for it.
 */
export class TypeRegistry {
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
    for (const [name, type] of Object.entries(classes)) {
      toFunction(type, `classes[${name}]`);
      if (!this.byClass.has(type)) this.list(Array.isArray(classes) ? type.name : name, type);
    }
  }

  /** Learns the class if it is new. */
  of(type: Class): KnownType {
    return this.byClass.get(type) ?? this.learn(type);
  }

  find(id: string): KnownType | undefined {
    return this.byId.get(id) ?? undefined;
  }

  private list(id: string, type: Class, codec?: Codec): void {
    if (this.byId.has(id)) {
      throw new ConfigurationError(
        `Two classes or codecs are named "${id}". Give each its own name: ` +
          `\`classes: { First${id}: A, Second${id}: B }\`.`,
      );
    }
    const problem = codec ? undefined : hiddenStateOf(type);
    if (problem) throw new ConfigurationError(`\`classes\` cannot list ${id}: ${problem}`);
    const known = { id, type, codec, problem, seenFields: undefined };
    this.byClass.set(type, known);
    this.byId.set(id, known);
  }

  private learn(type: Class): KnownType {
    const sources = sourcesOf(type);
    const builtin = sources[0].includes('[native code]') ? this.find(type.name) : undefined;
    // An Error class from another realm.
    if (builtin && BUILTIN_ERRORS.includes(builtin.type as ErrorConstructor)) return builtin;

    const id = `${type.name}#${digest(sources.join('\n')).slice(0, 8)}`;
    const problem =
      this.byId.size >= MAX_LEARNED
        ? `this node has met ${MAX_LEARNED} classes. Define ${type.name} once, not for each call.`
        : hiddenStateOf(type);
    const seenFields = EMPTY_CLASS.test(sources[0]) ? new Set<string>() : undefined;
    const known: KnownType = { id, type, codec: undefined, problem, seenFields };
    this.byClass.set(type, known);
    if (problem) return known;

    const twin = this.byId.get(id);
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
        `Add ${name} to \`classes\` on every node to read such entries from the start.`,
    );
  }
}
