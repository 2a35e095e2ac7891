import type { Entry } from '../entry/entry.js';
import type { EntryOptions } from '../options/entry-options.js';
import { mergeOptions } from '../options/parse-options.js';
import type { CacheParts } from '../parts.js';
import type { Policy } from '../options/policy.js';
import type { FactoryContext } from '../entry/types.js';

type OwnOptions = FactoryContext<unknown>['options'];

/** What a factory is given. Most use none of it, so each part is made when it is first read. */
export class LoadContext implements FactoryContext<unknown> {
  #controller: AbortController | undefined;
  #options: OwnOptions | undefined;
  #stale: { value: unknown } | undefined;
  #skipped = false;
  readonly #parts: CacheParts;
  readonly #policy: Policy;
  readonly #given: EntryOptions | undefined;
  readonly #previous: Entry | undefined;

  constructor(
    readonly key: string,
    parts: CacheParts,
    policy: Policy,
    given: EntryOptions | undefined,
    previous: Entry | undefined,
  ) {
    this.#parts = parts;
    this.#policy = policy;
    this.#given = given;
    this.#previous = previous;
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  get stale(): { value: unknown } | undefined {
    const previous = this.#previous;
    if (!previous || previous.isError) return undefined;
    return (this.#stale ??= { value: this.#parts.codec.open(previous, this.#policy.clone) });
  }

  get options(): OwnOptions {
    return (this.#options ??= {
      ...mergeOptions(this.#parts.policies.defaults, this.#given),
      tags: [...this.#policy.tags],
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

  static abort(context: LoadContext, reason: unknown): void {
    (context.#controller ??= new AbortController()).abort(reason);
  }

  static isSkipped(context: LoadContext): boolean {
    return context.#skipped;
  }

  /** The tags so far. The factory may be half way through changing them. */
  static tagsOf(context: LoadContext): readonly string[] {
    const tags = context.#options?.tags;
    return Array.isArray(tags) ? tags : context.#policy.tags;
  }

  /** Throws if the factory left the options in a bad state. */
  static policyOf(context: LoadContext): Policy {
    return context.#parts.policies.resolve(context.#options, context.#policy);
  }
}
