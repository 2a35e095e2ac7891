import type { NodeContext } from '../../node/context.js';
import type { BypassReason } from '../../node/events.js';
import { Scope, type ScopedRead } from '../../scopes/scope.js';
import { ANY_PREFIX, isPrefixTag, prefixTagsOf, storedTags } from '../../node/tenant-names.js';
import { ANY_TRACKED, FULLY_TRACKED, type Tracker } from '../../node/tracker.js';

/** Who may have a result: the cache and so everyone, the callers who waited for it, or the one that started it. */
export type Reach = 'cache' | 'waiters' | 'starter';

/**
 * What can keep a result from the cache, from the mildest. `narrows` says which of the computations
 * around it are restricted too: the one that inherits its tags, or all.
 */
const RESTRICTIONS = {
  none: { rank: 0, reach: 'cache', narrows: 'none' },
  /** The user's options or `skipStore` say so. */
  skipped: { rank: 1, reach: 'waiters', narrows: 'none' },
  /** Some of its tags are missing, so no invalidation might end it. */
  incomplete: { rank: 2, reach: 'waiters', narrows: 'heir' },
  /** It depends on the database in an unknown way, so nothing says whether a write came before a waiter did. */
  untracked: { rank: 3, reach: 'starter', narrows: 'heir' },
  /** A limit or a lock has left out a part of its work, which another caller may be allowed. */
  refused: { rank: 4, reach: 'starter', narrows: 'all' },
  /** It belongs to one request, or may answer another call than its key names. */
  personal: { rank: 5, reach: 'starter', narrows: 'all' },
} as const;

export type Restriction = keyof typeof RESTRICTIONS;

/** How a computation gathers the tags of what it reads. */
export interface Inheritance {
  /** The cache that will store what is built from these reads. */
  readonly cache: object;
  /** With `track`, it reports the rows too. */
  readonly tracker?: Tracker | undefined;
}

const MAX_PREFIXES = 64;
const READS_OTHER_CACHE = 'it read a tracked entry of another cache. Keep both in one cache';
const READS_UNTRACKED =
  'it read an entry that is not tracked, or whose load was refused. Give that entry `track: true` too';

/** The making of an entry's value, by a load or a put: how far the result may go, and what it is built from. */
export class Computation extends Scope {
  restriction: Restriction = 'none';
  /** Why its result cannot be tracked. */
  refusal: string | undefined;
  /** The tracker has reported all that it read. */
  protected isObserved = false;
  private tags: Set<string> | undefined;
  /** The tags of the prefixes of the keys that it reads. They do not count towards `maxTags`. */
  private prefixes: Set<string> | undefined;
  private hasReadUntracked = false;

  constructor(
    protected readonly node: NodeContext,
    readonly inheritance: Inheritance | undefined,
  ) {
    super();
  }

  /** Among a call chain's scopes, the computation that inherits the tags of its reads. */
  static heirIn(scopes: readonly Scope[]): Computation | undefined {
    return scopes.find((one): one is Computation => one instanceof this && !!one.inheritance);
  }

  /** Restricts every computation among a call chain's scopes. */
  static restrictAll(scopes: readonly Scope[], restriction: Restriction): void {
    for (const scope of scopes) if (scope instanceof Computation) scope.restrict(restriction);
  }

  get reach(): Reach {
    return RESTRICTIONS[this.restriction].reach;
  }

  /** The reach can only narrow. */
  restrict(restriction: Restriction): void {
    if (RESTRICTIONS[restriction].rank > RESTRICTIONS[this.restriction].rank)
      this.restriction = restriction;
  }

  /** Restricts the computations among `scopes`, which use its result. */
  narrow(scopes: readonly Scope[]): void {
    const { narrows } = RESTRICTIONS[this.restriction];
    if (narrows === 'heir') Computation.heirIn(scopes)?.restrict(this.restriction);
    if (narrows === 'all') Computation.restrictAll(scopes, this.restriction);
  }

  override concerns(key: string): boolean {
    return this.inheritance !== undefined || this.makes(key);
  }

  /** A call for the very entry that is being made would wait for itself, or be served what it replaces. */
  override bypass({ cache, key }: ScopedRead): BypassReason | undefined {
    return cache === this.node && this.makes(key) ? 'cycle' : undefined;
  }

  override run<R>(work: () => R | PromiseLike<R>): Promise<R> {
    const tracker = this.inheritance?.tracker;
    if (!tracker) return super.run(work);
    return super.run(() => tracker.observe(work, this)).finally(() => (this.isObserved = true));
  }

  add(tags: Iterable<string>): void {
    const all = (this.tags ??= new Set());
    for (const tag of tags) {
      if (isPrefixTag(tag)) this.addPrefix(tag);
      // Two more than fit, which shows that there are too many: one may be the tenant's.
      else if (tag !== FULLY_TRACKED && all.size < this.node.limits.maxTags + 2) all.add(tag);
    }
  }

  addKey(key: string): void {
    if (!this.prefixes?.has(ANY_PREFIX)) this.add(prefixTagsOf(key));
  }

  refuse(reason: string): void {
    this.refusal ??= reason;
    this.restrict('untracked');
  }

  /**
   * Takes the tags of an entry that it has read, or of a load that failed beneath it.
   * `sharedIn` is the cache that gave it, or undefined if the read ran a load of its own.
   */
  inherit(tags: readonly string[], sharedIn: object | undefined): void {
    this.add(tags);
    if (tags[0] !== FULLY_TRACKED) this.noteUntrackedRead();
    // Each cache follows the database at its own pace. An entry of another one may lack a write that
    // this one has dealt with already, and nothing would end what is built on it.
    if (sharedIn && sharedIn !== this.inheritance!.cache && tags.includes(ANY_TRACKED))
      this.refuse(READS_OTHER_CACHE);
  }

  /** Takes over all that another computation has read, as if it had read that itself. */
  absorb(other: Computation): void {
    if (other.tags) this.add([...other.tags, ...(other.prefixes ?? [])]);
    if (other.hasReadUntracked) this.noteUntrackedRead();
    if (other.refusal) this.refuse(other.refusal);
    this.isObserved ||= other.isObserved;
    this.restrict(other.restriction);
  }

  /** An entry's tags as both tiers know them: its `own`, and those that have been gathered. */
  tagsWith(key: string, own: readonly string[]): readonly string[] {
    const tags = storedTags(key, own);
    if (!this.tags) return tags;
    const all = new Set([...tags, ...this.tags]);
    // The tag of the tenant does not count.
    if (all.size > this.node.limits.maxTags + tags.length - own.length) {
      this.node.log.warnOnce(
        'an entry would inherit more than `limits.maxTags` tags, so it is not stored. Use broader tags, or raise the limit.',
      );
      this.restrict('incomplete');
    }
    return [...all, ...(this.prefixes ?? [])];
  }

  /** Whether other callers may be waiting for it under this stored key. */
  protected makes(_key: string): boolean {
    return false;
  }

  private noteUntrackedRead(): void {
    this.hasReadUntracked = true;
    if (this.inheritance?.tracker) this.refuse(READS_UNTRACKED);
  }

  private addPrefix(tag: string): void {
    const prefixes = (this.prefixes ??= new Set());
    if (prefixes.has(ANY_PREFIX)) return;
    if (tag === ANY_PREFIX || prefixes.add(tag).size > MAX_PREFIXES)
      this.prefixes = new Set([ANY_PREFIX]);
  }
}
