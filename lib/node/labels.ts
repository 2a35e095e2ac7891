import type { Log } from '../support/log.js';
import type { BypassReason, MissReason } from './events.js';
import { ownMode, type Mode, type ModeSetting } from './modes.js';

/** The label of a service's call that names none. */
export const UNLABELLED = 'unlabelled';
/** The label that stands for all those past `MAX_LABELS`. */
const OTHERS = 'others';
/** How many labels calls may add to those of the decorated methods. */
const MAX_LABELS = 500;

/** What one label's calls have come to on this node, since boot. Times are in milliseconds. */
export interface MethodStats {
  label: string;
  /** The mode that its calls run in. */
  mode: Mode;
  /** Some of its calls have `verify: false`, and so follow only a mode for this label. */
  exempt: boolean;
  /** Each call is a hit, a miss or a bypass. In shadow mode, a hit is a call that would have been one. */
  hits: number;
  misses: number;
  bypasses: number;
  missReasons: Partial<Record<MissReason, number>>;
  bypassReasons: Partial<Record<BypassReason, number>>;
  /** Hits that `verify` or shadow mode has found outdated. */
  mismatches: number;
  /** Where the last of those differed, such as `author.name`. Empty if it did as a whole. */
  mismatchPath: string | undefined;
  /** The key of the last of those, and when it was found, in milliseconds since 1970. */
  mismatchKey: string | undefined;
  mismatchAt: number | undefined;
  /** Runs of its method or factory that have ended, and the time that they took. */
  loads: number;
  loadTime: number;
  /** For each hit, the mean time of a load. It is 0 until this node has run one. */
  timeSaved: number;
  /** Its entries in L1, and their estimated bytes. */
  entries: number;
  size: number;
}

type LastMismatch = Pick<MethodStats, 'mismatchPath' | 'mismatchKey' | 'mismatchAt'>;
const NO_MISMATCH = { mismatchPath: undefined, mismatchKey: undefined, mismatchAt: undefined };

/** The counters and the mode of the calls that have one label. */
export class Label {
  hits = 0;
  /** Its own mode, or else the cache's. */
  mode: Mode = 'on';
  /** A hit tests this, which costs less than to compare a text. */
  isOn = true;
  isExempt = false;
  mismatches = 0;
  lastMismatch: LastMismatch = NO_MISMATCH;
  readonly missReasons: MethodStats['missReasons'] = {};
  readonly bypassReasons: MethodStats['bypassReasons'] = {};
  /** The mode of its calls that must not run twice. */
  private modeIfExempt: Mode = 'on';
  private loads = 0;
  private loadTime = 0;
  private timeSaved = 0;
  /** The hits that `timeSaved` holds. It is added to, and never worked out anew, so that it only rises. */
  private valuedHits = 0;

  constructor(readonly name: string) {}

  /** Whether it stands for calls of any kind, and so is no call's own. */
  private get isShared(): boolean {
    return this.name === UNLABELLED || this.name === OTHERS;
  }

  /** A call that must not run twice follows only a mode that names its label. */
  modeFor({ runsOnce }: { readonly runsOnce: boolean }): Mode {
    if (!runsOnce) return this.mode;
    this.isExempt = true;
    return this.modeIfExempt;
  }

  follow(setting: ModeSetting): void {
    const own = ownMode(setting, this.name);
    this.mode = own ?? setting.mode;
    this.isOn = this.mode === 'on';
    this.modeIfExempt = (this.isShared ? undefined : own) ?? 'on';
  }

  noteLoad(duration: number): void {
    this.valueHits();
    this.loads++;
    this.loadTime += duration;
  }

  stats(): MethodStats {
    this.valueHits();
    const { hits, mismatches, lastMismatch, loads, loadTime, timeSaved } = this;
    const [missReasons, bypassReasons] = [{ ...this.missReasons }, { ...this.bypassReasons }];
    const [misses, bypasses] = [missReasons, bypassReasons].map((counts) =>
      Object.values(counts).reduce((sum, count) => sum + count, 0),
    );
    const mode = this.isExempt && !this.isShared ? this.modeIfExempt : this.mode;
    // prettier-ignore
    return {
      label: this.name, mode, exempt: this.isExempt, hits, misses, bypasses, missReasons, bypassReasons,
      mismatches, ...lastMismatch, loads, loadTime, timeSaved, entries: 0, size: 0,
    };
  }

  private valueHits(): void {
    if (this.loads === 0) return;
    this.timeSaved += ((this.hits - this.valuedHits) * this.loadTime) / this.loads;
    this.valuedHits = this.hits;
  }
}

/** The labels of one cache on one node. */
export class Labels {
  private readonly byName = new Map<string, Label>();
  private added = 0;

  constructor(
    private setting: ModeSetting,
    private readonly log: Log,
  ) {
    this.declare(UNLABELLED);
  }

  /** A label that the app's code names, such as a decorated method's. There are only so many of those. */
  declare(name: string): Label {
    let label = this.byName.get(name);
    if (label) return label;
    this.byName.set(name, (label = new Label(name)));
    label.follow(this.setting);
    return label;
  }

  get(name: string): Label {
    return this.byName.get(name) ?? this.add(name);
  }

  all(): Label[] {
    return [...this.byName.values()];
  }

  follow(setting: ModeSetting): void {
    this.setting = setting;
    for (const label of this.byName.values()) label.follow(setting);
  }

  private add(name: string): Label {
    if (this.added++ < MAX_LABELS) return this.declare(name);
    if (!this.byName.has(OTHERS))
      this.log.warn(
        `calls have named more than ${MAX_LABELS} labels, so further ones count as "${OTHERS}" and have its mode. ` +
          'A `label` names a kind of call: leave ids out of it.',
      );
    return this.declare(OTHERS);
  }
}
