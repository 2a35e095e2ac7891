import type { NodeContext } from '../../node/context.js';
import { OptionsSource } from '../../support/misreadings.js';
import type { EntryOptions } from './entry-options.js';
import { mergeOptions, parseOptions } from './parse-options.js';
import {
  BUILT_IN_OPTIONS,
  toHitOptions,
  type HitOptions,
  type ResolvedEntryOptions,
} from './resolved-options.js';

/** The cache's defaults, and each call's options resolved over them. */
export class OptionsResolver {
  /** The defaults as they were written. */
  defaults: Readonly<EntryOptions> = { ttl: '5m' };
  base: ResolvedEntryOptions = BUILT_IN_OPTIONS;
  private baseForHit: HitOptions | undefined;
  private recent: RecentOptions | undefined;
  private readonly calls: OptionsSource;

  constructor(
    defaults: EntryOptions,
    private readonly node: NodeContext,
  ) {
    this.calls = new OptionsSource('a call of CacheService', node.log);
    this.setDefaults(defaults);
  }

  setDefaults(options: EntryOptions): void {
    this.base = parseOptions(this.base, options, this.node.limits);
    this.calls.check(options);
    this.baseForHit = toHitOptions(this.base, this.node.labels);
    this.recent = undefined;
    this.defaults = Object.freeze(mergeOptions(this.defaults, options));
  }

  resolve(options: EntryOptions | undefined, base = this.base): ResolvedEntryOptions {
    if (options === undefined) return base;
    const resolved = this.resolveQuietly(options, base);
    this.calls.check(options);
    return resolved;
  }

  /** As `resolve`, with no warnings. A decorator's options get theirs at boot, and a hit's at the next miss. */
  resolveQuietly(options: EntryOptions, base = this.base): ResolvedEntryOptions {
    const resolved = parseOptions(base, options, this.node.limits);
    if (options.verify === false) resolved.runsOnce = true;
    const { l2, ttl } = resolved;
    // An inherited `l2.ttl` must not keep an entry fresh past a `ttl` that was chosen for it.
    if (l2.ttl !== undefined && l2.ttl === base.l2.ttl && ttl !== base.ttl && ttl < l2.ttl) {
      resolved.l2 = { ...l2, ttl: undefined };
    }
    return resolved;
  }

  /** Undefined if these options allow no plain L1 hit. It is free for options like the last call's. */
  forHit(options: EntryOptions | undefined): HitOptions | undefined {
    if (options === undefined) return this.baseForHit;
    return this.recent?.matches(options) ? this.recent.forHit : this.remember(options);
  }

  private remember(options: EntryOptions): HitOptions | undefined {
    const resolved = this.resolveQuietly(options);
    const forHit = toHitOptions(resolved, this.node.labels);
    // A signal belongs to one call, and must not be kept alive.
    this.recent = resolved.signal ? undefined : new RecentOptions(options, forHit);
    return forHit;
  }
}

/** One call's options and what they mean for a hit, kept so that the next L1 hit need not parse them again. */
export class RecentOptions {
  private readonly names: string[];
  private readonly values: unknown[];
  private readonly clone: unknown;
  private readonly eagerRefresh: unknown;
  private readonly l1: unknown;
  private readonly tenant: unknown;
  private readonly version: unknown;
  private readonly verify: unknown;
  private readonly track: unknown;
  private readonly label: unknown;

  constructor(
    private readonly given: EntryOptions,
    readonly forHit: HitOptions | undefined,
  ) {
    this.names = Object.keys(given);
    this.values = Object.values(given);
    ({ clone: this.clone, eagerRefresh: this.eagerRefresh, l1: this.l1 } = given);
    ({
      tenant: this.tenant,
      version: this.version,
      verify: this.verify,
      track: this.track,
      label: this.label,
    } = given);
  }

  /**
   * The same object matches while the fields that bear on a hit are unchanged, and another must be
   * equal field for field. Other changes to it, and those inside a group, are seen at the next miss.
   */
  matches(options: EntryOptions): boolean {
    if (options !== this.given) return this.equals(options);
    return (
      options.clone === this.clone &&
      options.eagerRefresh === this.eagerRefresh &&
      options.l1 === this.l1 &&
      options.tenant === this.tenant &&
      options.version === this.version &&
      options.verify === this.verify &&
      options.track === this.track &&
      options.label === this.label &&
      options.signal === undefined
    );
  }

  private equals(options: EntryOptions): boolean {
    const { names, values } = this;
    let index = 0;
    for (const name in options) {
      if (name !== names[index] || options[name as keyof EntryOptions] !== values[index++])
        return false;
    }
    return index > 0 && index === names.length;
  }
}
