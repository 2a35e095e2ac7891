import { setImmediate } from 'node:timers/promises';
import { BoundedMap } from '../../support/bounded-map.js';
import { bypassing, type Bypass } from '../../support/bypass.js';
import { CheckRun, runAsCheck } from '../../support/checking.js';
import type { Timer } from '../../support/clock.js';
import { CacheMismatchError, ignore } from '../../support/errors.js';
import { givenName } from '../../support/tenant-names.js';
import { firstDifference, type FreshValue } from '../../values/difference.js';
import type { TypeRegistry } from '../../values/type-registry.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import { readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import { LazyFactoryContext } from './factory-context.js';
import type { ReadParts } from './parts.js';
import { answersKey, type FactoryCall } from './call.js';

/** Further hits are not sampled while this many checks are under way. */
const MAX_SAMPLES = 32;
const RUN_TIMEOUT = 30_000;
/** The pauses, one second in all, in which a write that has changed the origin can still evict the entry. */
const GRACE = [10, 40, 150, 300, 500];

/** The steps of a path that are likely to be data, such as an id or an address, and so are not logged. */
const LIKE_DATA = /\["(\\.|[^"\\])*"\]|(^|\.)[\w$]*(\d[\w$]*){3}/g;

/** A check looks past the cache beneath its factory too, or one outdated entry would vouch for another. */
export const DURING_CHECK: Bypass = { reloads: () => true, hides: () => false };

/** One hit that is being checked. */
interface Hit {
  readonly entry: Entry;
  readonly options: ResolvedEntryOptions;
  readonly source: FactoryCall;
}

/**
 * The `verify` option: runs the factory beside a fresh hit, and reports a difference.
 *
 * A difference proves nothing by itself. The value may change with each run, or a write may have
 * changed the origin and be about to evict the entry. So it counts only if three runs agree on it,
 * and the entry is still being served a second later.
 */
export class Verifier {
  /** Decides on the next hit. It is drawn ahead, so that the plain hit and `afterHit` agree on it. */
  private draw = Math.random();
  private samples = 0;
  /** The outdated entries that were found last, for the other checks of them that are under way. */
  private readonly found = new BoundedMap<string, { version: number; error: CacheMismatchError }>(
    100,
  );
  private readonly warned = new BoundedMap<string, true>(1000);

  constructor(
    private readonly parts: ReadParts,
    private readonly registry: TypeRegistry,
    private readonly remove: (key: string, options: ResolvedEntryOptions) => Promise<unknown>,
  ) {}

  /** Whether the next hit is one of the `share` to check. */
  isDue(share: number): boolean {
    return this.draw < share && this.samples < MAX_SAMPLES;
  }

  noteHit(): void {
    this.draw = Math.random();
  }

  /** With `'strict'`, returns a promise that rejects with `CacheMismatchError`. */
  afterHit(
    result: ReadResult,
    options: ResolvedEntryOptions,
    source: FactoryCall,
  ): Promise<void> | undefined {
    const { verify } = options;
    if (!verify || result.stale || result.source === 'factory') return undefined;
    const hit = { entry: result.entry, options, source };
    if (verify === 'strict') {
      return this.check(hit).then((mismatch) => {
        if (mismatch) throw mismatch;
      });
    }
    const isDue = this.isDue(verify);
    this.noteHit();
    if (!isDue) return undefined;
    this.samples++;
    // A route's handler must not run until the response has gone. A bare factory must run now,
    // while the variables that it closes over still belong to this call.
    const checked = source.origin ? setImmediate().then(() => this.check(hit)) : this.check(hit);
    void checked.finally(() => this.samples--);
    return undefined;
  }

  /** It never rejects. A check that cannot be finished finds nothing. */
  private async check(hit: Hit): Promise<CacheMismatchError | undefined> {
    const { key, version } = hit.entry;
    const path = await this.findDifference(hit).catch(ignore);
    const earlier = this.found.get(key);
    if (earlier?.version === version) return earlier.error;
    return path === undefined ? undefined : this.report(hit, path);
  }

  private async findDifference(hit: Hit): Promise<string | undefined> {
    const { registry } = this;
    const { lag, builder } = this.parts;
    const { entry, options } = hit;
    const began = this.parts.node.clock.now();
    const fresh: FreshValue[] = [];
    const runAndCompare = async (served: Entry): Promise<string | undefined> => {
      const run = await this.runFactory(hit);
      if (!run) return undefined;
      if (fresh.push(run) === 1) this.parts.node.counters.verified++;
      return served.isError ? '' : firstDifference(builder.open(served, options), fresh, registry);
    };
    if ((await runAndCompare(entry)) === undefined || (await runAndCompare(entry)) === undefined)
      return undefined;
    // The factory may have read a replica that is behind the entry.
    if (lag && (await lag.limitOfLoad(entry.key, entry.tags, began, options)) < Infinity)
      return undefined;

    let served: Entry | undefined;
    for (const pause of GRACE) {
      await new Promise<void>((resolve) =>
        this.parts.node.timers.unstoppable('wait', pause, resolve),
      );
      if (!(served = await this.stillServed(hit))) return undefined;
    }
    // By now a value that changes only once a second has changed too.
    const path = await runAndCompare(served!);
    return path !== undefined && (await this.stillServed(hit)) ? path : undefined;
  }

  /** Undefined if it gave nothing that the cache would have stored for this call. Rejects if it fails. */
  private async runFactory({ entry, options, source }: Hit): Promise<FreshValue | undefined> {
    const { tenants, builder } = this.parts;
    const { key } = entry;
    if (this.parts.node.timers.isClosed || !answersKey(tenants, source, key, 'start'))
      return undefined;
    const run = new CheckRun(options.verify === 'strict');
    const context = new LazyFactoryContext(this.parts, key, options, source.given, undefined);
    const from = Date.now();
    let timer: Timer | undefined;
    const value = await new Promise((resolve, reject) => {
      timer = this.parts.node.timers.wait(options.hardTimeout ?? RUN_TIMEOUT, () => {
        const error = new Error('The check took too long.');
        LazyFactoryContext.abort(context, error);
        reject(error);
      });
      runAsCheck(run, () => bypassing(DURING_CHECK, () => source.factory(context))).then(
        resolve,
        reject,
      );
    }).finally(() => timer!.cancel());
    if (
      run.isAbandoned ||
      LazyFactoryContext.isSkipped(context) ||
      !answersKey(tenants, source, key, 'end')
    )
      return undefined;
    return { value: builder.asStored(value, options), from, to: Date.now() };
  }

  /** The entry, unless it has been written since, is about to be, or L2 cannot say. */
  private async stillServed({ entry, options }: Hit): Promise<Entry | undefined> {
    const { l1, l2 } = this.parts;
    const { key, tags, version } = entry;
    for (const write of this.parts.node.comingWrites)
      if (write.mayReach(key, tags)) return undefined;
    let held = l1.find(key, options);
    if (l2 && version > 0 && readsL2(options)) {
      const watch = l1.watch(key);
      const found = await l2.read(watch, options).finally(() => watch.close());
      held = found && (options.l2.write ? found.entry : (found.entry ?? l1.find(key, options)));
    }
    return held?.version === version && this.parts.node.clock.now() < held.staleAt
      ? held
      : undefined;
  }

  private async report({ entry, options, source }: Hit, path: string): Promise<CacheMismatchError> {
    const { counters, events, log, clock } = this.parts.node;
    const { key, version, ttl, staleAt } = entry;
    const age = ttl < Infinity ? Math.max(0, Math.round(ttl - (staleAt - clock.now()))) : undefined;
    // A key may hold a user's data, so a log line has only its first part.
    const label = source.origin?.label ?? `getOrSet("${/^[A-Za-z]*/.exec(givenName(key))![0]}…")`;
    const error = new CacheMismatchError(describe(label, path), givenName(key), age, path);
    this.found.set(key, { version, error });
    counters.mismatches++;
    await this.remove(key, options).catch(ignore);
    events.emit.mismatch?.({ key, age, path });
    if (!this.warned.get(label)) log.warn(describe(label, path.replace(LIKE_DATA, '[…]')));
    this.warned.set(label, true);
    return error;
  }
}

function describe(label: string, path: string): string {
  return (
    `${label}: a cached value differs from what a fresh call gives, ${path ? `at \`${path}\`` : 'as a whole'}. ` +
    'A write has not evicted it, or its key leaves out something that it depends on. The entry was deleted.'
  );
}
