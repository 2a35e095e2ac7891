import type { SizeLimits } from '../../support/context.js';
import type { EntryOptions } from './entry-options.js';
import { mergeOptions, parseOptions } from './parse-options.js';
import { BUILT_IN_POLICY, type Policy } from './policy.js';
import { RecentOptions } from './recent-options.js';

/** The cache's defaults, and each call's options resolved over them. */
export class Policies {
  /** As they were written. */
  defaults: Readonly<EntryOptions> = { ttl: '5m' };
  base: Policy = BUILT_IN_POLICY;
  private recent: RecentOptions | undefined;

  constructor(
    defaults: EntryOptions,
    private readonly limits: SizeLimits,
  ) {
    this.setDefaults(defaults);
  }

  setDefaults(options: EntryOptions): void {
    this.base = parseOptions(this.base, options, this.limits);
    this.recent = undefined;
    this.defaults = Object.freeze(mergeOptions(this.defaults, options));
  }

  resolve(options: EntryOptions | undefined, base = this.base): Policy {
    if (options === undefined) return base;
    const policy = parseOptions(base, options, this.limits);
    const { l2, ttl } = policy;
    // An inherited `l2.ttl` must not keep an entry fresh past a `ttl` that was chosen for it.
    if (l2.ttl !== undefined && l2.ttl === base.l2.ttl && ttl !== base.ttl && ttl < l2.ttl) {
      policy.l2 = { ...l2, ttl: undefined };
    }
    return policy;
  }

  /** As `resolve`, but free for options like the last call's. It serves only to decide on an L1 hit. */
  forHit(options: EntryOptions | undefined): Policy {
    if (options === undefined) return this.base;
    if (this.recent?.matches(options)) return this.recent.policy;
    const policy = this.resolve(options);
    // A signal belongs to one call, and must not be kept alive.
    this.recent = policy.signal ? undefined : new RecentOptions(options, policy);
    return policy;
  }
}
