import type { SizeLimits } from '../support/context.js';
import type { EntryOptions } from './entry-options.js';
import { mergeOptions, parseOptions } from './parse-options.js';
import { BUILT_IN_POLICY, type Policy } from './policy.js';

/** The cache's defaults, and each call's options resolved over them. */
export class Policies {
  /** As they were written. */
  defaults: Readonly<EntryOptions> = { ttl: '5m' };
  base: Policy = BUILT_IN_POLICY;
  private recentNames: string[] = [];
  private recentValues: unknown[] = [];
  private recent: Policy = BUILT_IN_POLICY;

  constructor(
    defaults: EntryOptions,
    private readonly limits: SizeLimits,
  ) {
    this.setDefaults(defaults);
  }

  setDefaults(options: EntryOptions): void {
    this.base = this.recent = parseOptions(this.base, options, this.limits);
    this.recentNames = [];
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

  /**
   * As `resolve`, but free when the options equal the last call's, field for field. It does not
   * see a change made inside `tags` or a group, so it serves only to decide on an L1 hit.
   */
  forHit(options: EntryOptions | undefined): Policy {
    if (options === undefined) return this.base;
    const { recentNames, recentValues } = this;
    let index = 0;
    for (const name in options) {
      if (
        name !== recentNames[index] ||
        options[name as keyof EntryOptions] !== recentValues[index]
      ) {
        return this.remember(options);
      }
      index++;
    }
    return index > 0 && index === recentNames.length ? this.recent : this.remember(options);
  }

  private remember(options: EntryOptions): Policy {
    const policy = this.resolve(options);
    // A signal belongs to one call, and must not be kept alive.
    if (policy.signal) return policy;
    this.recentNames = Object.keys(options);
    this.recentValues = Object.values(options);
    return (this.recent = policy);
  }
}
