import type { EntryOptions } from './entry-options.js';
import type { HitOptions } from './resolved-options.js';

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
