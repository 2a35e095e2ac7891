import type { Counters } from '../../node/context.js';
import type { Label } from '../../node/labels.js';
import type { Events } from '../../node/events.js';
import { openScopes, scopes } from '../../scopes/scope.js';
import { outsideAsyncContext } from '../../support/timers.js';
import type { Kind, Snapshot } from '../../values/snapshot/kind.js';
import type { EntryBuilder } from '../entry/entry-builder.js';
import type { Entry, Rendering } from '../entry/entry.js';
import type { Tracing } from '../entry/tracing.js';
import type { L1Tier } from '../l1/l1-tier.js';
import type { HitOptions } from '../options/resolved-options.js';
import type { Tenants } from '../options/tenants.js';
import type { ReadParts } from './parts.js';
import type { Verifier } from './verifier.js';

/** Makes a text of a value, such as a response's body. */
export interface Renderer<R extends Rendering> {
  /** Whether it has made this one, and would make the same again. */
  owns(rendering: Rendering): rendering is R;
  render(snapshot: Snapshot): Rendering;
}

/** The plain L1 hit: a fresh entry that needs no check, served with no `await`. Any other read goes to `Reader`. */
export class L1Hits {
  // The parts that a hit uses, as fields of its own, which saves each hit a step through `parts`.
  private readonly l1: L1Tier;
  private readonly tenants: Tenants;
  private readonly builder: EntryBuilder;
  private readonly tracing: Tracing;
  private readonly counters: Counters;
  private readonly emit: Events['emit'];

  constructor(
    { node, l1, tenants, builder, tracing }: ReadParts,
    private readonly verifier: Verifier,
  ) {
    this.l1 = l1;
    this.tenants = tenants;
    this.builder = builder;
    this.tracing = tracing;
    this.counters = node.counters;
    this.emit = node.events.emit;
  }

  /**
   * The value, if this is a plain L1 hit. The key is the user's, and needs no check: L1 holds no bad
   * ones. It throws if a codec's `decode` does.
   *
   * V8 inlines only so many bytes, run or not, so each function on this path leaves its rare cases to another.
   * Conditions are exact comparisons, which cost less than a test for truth.
   */
  hit(key: string, options: HitOptions): Promise<unknown> | undefined {
    const entry = this.findHit(key, options);
    if (entry === undefined) return undefined;
    if (options.clone === true) return this.copiedHit(entry, options.label);
    const { shortcut } = entry;
    if (shortcut === undefined || shortcut.size !== undefined)
      return this.otherHit(entry, options.label, false);
    this.countHit(entry, options.label);
    return shortcut;
  }

  /** As `hit`. Undefined also if the value is no snapshot. */
  rendered<R extends Rendering>(
    key: string,
    options: HitOptions,
    renderer: Renderer<R>,
  ): R | undefined {
    const entry = this.findHit(key, options);
    const snapshot = entry?.unpacked();
    if (entry === undefined || !Array.isArray(snapshot)) return undefined;
    let rendering = entry.shortcut as Rendering | undefined;
    if (!rendering) {
      entry.shortcut = rendering = renderer.render(snapshot);
      this.grow(entry, rendering.size);
    }
    if (!renderer.owns(rendering)) return undefined;
    this.countHit(entry, options.label);
    return rendering;
  }

  /** The one value that `clone: false` callers get. L1 then holds it beside the snapshot. */
  share(entry: Entry): unknown {
    const wasSnapshot = Array.isArray(entry.unpacked());
    const value = entry.share();
    if (wasSnapshot) this.grow(entry, entry.size);
    return value;
  }

  private copiedHit(entry: Entry, label: Label): Promise<unknown> | undefined {
    const { value } = entry;
    if (!Array.isArray(value)) return this.otherHit(entry, label, true);
    this.countHit(entry, label);
    return (value[0] as Kind).promiseOf(value);
  }

  private otherHit(entry: Entry, label: Label, clone: boolean): Promise<unknown> | undefined {
    if (entry.isError) return undefined;
    this.countHit(entry, label);
    return clone ? Promise.resolve(this.builder.copy(entry)) : this.sharedPromise(entry);
  }

  private findHit(key: string, options: HitOptions): Entry | undefined {
    const { tracer } = this.tracing;
    if (tracer !== undefined && tracer.isSampled()) return undefined;
    const isUsual =
      scopes.open === 0 &&
      this.tenants.areInUse === false &&
      options.label.isOn === true &&
      options.isUsual === true;
    return isUsual ? this.l1.hit(key, options) : this.findHitInScope(key, options);
  }

  private findHitInScope(key: string, options: HitOptions): Entry | undefined {
    if (typeof key !== 'string' || !options.label.isOn) return undefined;
    const stored = this.tenants.storedName(key, options);
    for (const scope of openScopes()) if (scope.concerns(stored)) return undefined;
    if (options.sampled > 0 && this.verifier.isDue(stored, options.sampled)) return undefined;
    const entry = this.l1.hit(stored, options);
    if (entry && options.sampled > 0) this.verifier.noteHit();
    return entry;
  }

  private countHit(entry: Entry, label: Label): void {
    this.counters.l1Hits++;
    label.hits++;
    if (this.emit.hit !== undefined) this.emitHit(entry, label);
  }

  private emitHit({ key }: Entry, { name }: Label): void {
    this.emit.hit?.({ key, label: name, layer: 'l1', stale: false });
  }

  private sharedPromise(entry: Entry): Promise<unknown> {
    return (entry.shortcut = outsideAsyncContext(() => Promise.resolve(this.share(entry))));
  }

  private grow(entry: Entry, bytes: number): void {
    const { memory } = this.l1;
    if (memory.peek(entry.key) === entry) memory.grow(entry, bytes);
  }
}
