import { ConfigurationError } from '../../support/errors.js';
import { givenName } from '../../support/tenant-names.js';
import type { Entry } from '../entry/entry.js';
import type { FactoryContext } from '../entry/types.js';
import type { EntryOptions } from '../options/entry-options.js';
import { mergeOptions } from '../options/parse-options.js';
import type { ResolvedEntryOptions } from '../options/resolved-options.js';
import type { ReadParts } from './parts.js';

type OwnOptions = FactoryContext<unknown>['options'];

const FIXED = ['tenant', 'version', 'inheritTags', 'track'] as const;

/**
 * What a factory is given. Most use none of it, so each part is made when it is first read.
 * What the cache needs of it is static, so that a factory sees only `FactoryContext`.
 */
export class LazyFactoryContext implements FactoryContext<unknown> {
  readonly key: string;
  #controller: AbortController | undefined;
  #options: OwnOptions | undefined;
  #stale: { value: unknown } | undefined;
  #skipped = false;
  readonly #parts: ReadParts;
  readonly #resolved: ResolvedEntryOptions;
  readonly #given: EntryOptions | undefined;
  readonly #previous: Entry | undefined;

  constructor(
    parts: ReadParts,
    storedKey: string,
    resolved: ResolvedEntryOptions,
    given: EntryOptions | undefined,
    previous: Entry | undefined,
  ) {
    this.key = givenName(storedKey);
    this.#parts = parts;
    this.#resolved = resolved;
    this.#given = given;
    this.#previous = previous;
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  get stale(): { value: unknown } | undefined {
    const previous = this.#previous;
    if (!previous || previous.isError) return undefined;
    return (this.#stale ??= { value: this.#parts.builder.open(previous, this.#resolved) });
  }

  get options(): OwnOptions {
    return (this.#options ??= {
      ...mergeOptions(this.#parts.resolver.defaults, this.#given),
      tags: [...this.#resolved.tags],
    });
  }

  set options(options: OwnOptions) {
    this.#options = options;
  }

  get skipStore(): () => void {
    return () => {
      this.#skipped = true;
    };
  }

  static abort(context: LazyFactoryContext, reason: unknown): void {
    (context.#controller ??= new AbortController()).abort(reason);
  }

  static isSkipped(context: LazyFactoryContext): boolean {
    return context.#skipped;
  }

  /** The tags so far. The factory may be half way through changing them. */
  static tagsOf(context: LazyFactoryContext): readonly string[] {
    const tags = context.#options?.tags;
    return Array.isArray(tags)
      ? tags.filter((tag) => typeof tag === 'string')
      : context.#resolved.tags;
  }

  /** Throws if the factory left the options in a bad state. */
  static optionsOf(context: LazyFactoryContext): ResolvedEntryOptions {
    const before = context.#resolved;
    const after = context.#parts.resolver.resolve(context.#options, before);
    const changed =
      after === before ? undefined : FIXED.find((name) => after[name] !== before[name]);
    if (!changed) return after;
    throw new ConfigurationError(
      `A factory cannot change \`${changed}\`, which is needed before it runs. Pass it to the call.`,
    );
  }
}
