import { setImmediate } from 'node:timers/promises';
import { BoundedMap } from '../../support/bounded-map.js';
import { CheckRun } from '../../scopes/bypass.js';
import { CacheMismatchError, HybridCacheError, ignore } from '../../support/errors.js';
import { strictMismatches } from '../../support/mismatches.js';
import { givenName } from '../../node/tenant-names.js';
import { firstDifference, type FreshValue } from '../../values/difference.js';
import type { TypeRegistry } from '../../values/type-registry.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import { readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { Call } from './call.js';
import { Load } from './load.js';
import type { ReadParts } from './parts.js';

/** Further hits are not sampled while this many keys are being checked. */
const MAX_SAMPLES = 32;
/** Further entries that differ in shadow mode are not followed while this many are. */
const MAX_SUSPECTS = 10_000;
const RUN_TIMEOUT = 30_000;
/** The pauses, one second in all, in which a write that has changed the origin can still evict the entry. */
const GRACE = [10, 40, 150, 300, 500];

/** The steps of a path that are likely to be data, such as an id or an address, and so are not logged. */
const LIKE_DATA = /\["(\\.|[^"\\])*"\]|(^|\.)[\w$]*(\d[\w$]*){3}/g;

/**
 * The `verify` option: runs the factory beside a fresh hit, and reports a difference.
 *
 * A difference proves nothing by itself. The value may change with each run, or a write may have
 * changed the origin and be about to evict the entry. So it counts only if three runs agree on it,
 * and the entry is still being served a second later. Shadow mode has only one run to go by.
 */
export class Verifier {
  /** Decides on the next hit. It is drawn ahead, so that the plain hit and `afterHit` agree on it. */
  private draw = Math.random();
  /** The keys whose sampled check is under way. One that has timed out stays until its factory has ended. */
  private readonly sampled = new Set<string>();
  /** The outdated entries that were found last, for the other checks of them that are under way. */
  private readonly found = new BoundedMap<string, [version: number, CacheMismatchError]>(100);
  /** The entries that have differed in shadow mode and may yet be evicted, with how often they have. */
  private readonly suspects = new Map<string, { version: number; hits: number }>();
  private readonly warned = new BoundedMap<string, true>(1000);

  constructor(
    private readonly parts: ReadParts,
    private readonly registry: TypeRegistry,
    private readonly remove: (key: string, options: ResolvedEntryOptions) => Promise<unknown>,
  ) {}

  /** Whether the next hit, which is on this key, is one of the `share` to check. */
  isDue(key: string, share: number): boolean {
    return this.draw < share && this.sampled.size < MAX_SAMPLES && !this.sampled.has(key);
  }

  noteHit(): void {
    this.draw = Math.random();
  }

  /** With `'strict'`, returns a promise that rejects with `CacheMismatchError`. */
  afterHit(call: Call, { entry, stale, source }: ReadResult): Promise<void> | undefined {
    const { key, options } = call;
    if (stale || source === 'factory') return undefined;
    if (options.verify === 'strict') {
      return this.check(call, entry).then((mismatch) => {
        if (mismatch) throw mismatch;
      });
    }
    const isDue = this.isDue(key, options.verify as number);
    this.noteHit();
    if (!isDue) return undefined;
    this.sampled.add(key);
    // A route's handler must not run until the response has gone. A bare factory must run now,
    // while the variables that it closes over still belong to this call.
    const check = (): Promise<unknown> => this.check(call, entry);
    void (call.method ? setImmediate().then(check) : check()).then(() => this.sampled.delete(key));
    return undefined;
  }

  /** Compares what would have been a hit with the run that takes its place in shadow mode. */
  async beside(call: Call, entry: Entry, running: Promise<Load>): Promise<Load> {
    const { node, builder } = this.parts;
    const [{ options }, from] = [call, Date.now()];
    const load = await running.catch((error: unknown) => {
      if (!entry.isError && isAnswer(error, { ...options, verify: 0 }))
        this.suspect(call, entry, '');
      throw error;
    });
    if (load.restriction === 'personal' || !load.answersKey('end')) return load;
    node.counters.verified++;
    let path: string | undefined = '';
    try {
      const fresh = { value: builder.asStored(load.settled!.value, options), from, to: Date.now() };
      if (!entry.isError)
        path = firstDifference(builder.open(entry, options), [fresh], this.registry);
    } catch {
      // A value that cannot be stored differs from one that was.
    }
    if (path !== undefined) this.suspect(call, entry, path);
    return load;
  }

  /** The hits on an entry that has differed count as wrong, unless a write evicts it within the grace. */
  private suspect(call: Call, entry: Entry, path: string): void {
    const { key, version } = entry;
    const known = this.suspects.get(key);
    if (known?.version === version) known.hits++;
    if (known?.version === version || this.suspects.size >= MAX_SUSPECTS) return;
    const suspect = { version, hits: 1 };
    this.suspects.set(key, suspect);
    void this.servedAfterGrace(entry, call.options)
      .then((served) => served && this.report(call, entry, path, suspect.hits))
      .catch(ignore)
      .then(() => this.suspects.get(key) === suspect && this.suspects.delete(key));
  }

  /** It never rejects. A check that cannot be finished finds nothing. */
  private async check(call: Call, entry: Entry): Promise<CacheMismatchError | undefined> {
    const path = await this.findDifference(call, entry).catch(ignore);
    const [version, earlier] = this.found.get(entry.key) ?? [];
    if (version === entry.version) return earlier;
    return path === undefined ? undefined : this.report(call, entry, path);
  }

  private async findDifference(call: Call, entry: Entry): Promise<string | undefined> {
    const { node, lag, builder } = this.parts;
    const { options } = call;
    const began = node.clock.now();
    const fresh: FreshValue[] = [];
    let runs = 0;
    const runAndCompare = async (served: Entry): Promise<string | undefined> => {
      const run = await this.runFactory(call);
      if (!run) return undefined;
      if (++runs === 1) node.counters.verified++;
      // Runs agree only if all of them throw, or none does.
      if (run === 'threw') return served.isError || fresh.length > 0 ? undefined : '';
      if (fresh.push(run) < runs) return undefined;
      if (served.isError) return '';
      return firstDifference(builder.open(served, options), fresh, this.registry);
    };
    if ((await runAndCompare(entry)) === undefined || (await runAndCompare(entry)) === undefined)
      return undefined;
    // The factory may have read a replica that is behind the entry.
    if (lag && (await lag.limitOfLoad(entry.key, entry.tags, began, options)) < Infinity)
      return undefined;

    const served = await this.servedAfterGrace(entry, options);
    if (!served) return undefined;
    // By now a value that changes only once a second has changed too.
    const path = await runAndCompare(served);
    return path !== undefined && (await this.stillServed(entry, options)) ? path : undefined;
  }

  /** Undefined if the run says nothing about this call's entry. */
  private async runFactory(call: Call): Promise<FreshValue | 'threw' | undefined> {
    const { node, builder } = this.parts;
    const { options } = call;
    const isStrict = options.verify === 'strict';
    const [load, run] = [new Load(this.parts, call), new CheckRun(isStrict)];
    if (node.timers.isClosed || !load.answersKey('start')) return undefined;
    const from = Date.now();
    const { value, error } = await new Promise<{ value?: unknown; error?: [unknown] }>((end) => {
      const timer = node.timers.wait(options.hardTimeout ?? RUN_TIMEOUT, () => {
        run.isAbandoned = true;
        load.abort(new Error('The check took too long.'));
        // A test's hit is waiting. A sampled check keeps its place for as long as it keeps the origin busy.
        if (isStrict) end({});
      });
      void run
        .run(() => load.callFactory())
        .then(
          (value) => end({ value }),
          (thrown: unknown) => end({ error: [thrown] }),
        )
        .then(() => timer.cancel());
    });
    const isUnstored = load.restriction === 'skipped' || load.restriction === 'personal';
    if (run.isAbandoned || isUnstored || !load.answersKey('end')) return undefined;
    if (error) return isAnswer(error[0], options) ? 'threw' : undefined;
    return { value: builder.asStored(value, options), from, to: Date.now() };
  }

  private async servedAfterGrace(
    entry: Entry,
    options: ResolvedEntryOptions,
  ): Promise<Entry | undefined> {
    const { timers } = this.parts.node;
    let served: Entry | undefined;
    for (const pause of GRACE) {
      await new Promise<void>((resolve) => timers.orInRealTime('wait', pause, resolve));
      if (!(served = await this.stillServed(entry, options))) break;
    }
    return served;
  }

  /** The entry, unless it has been written since, is about to be, or L2 cannot say. */
  private async stillServed(
    { key, tags, version }: Entry,
    options: ResolvedEntryOptions,
  ): Promise<Entry | undefined> {
    const { node, l1, l2 } = this.parts;
    for (const write of node.comingWrites) if (write.mayReach(key, tags)) return undefined;
    let held = l1.find(key, options);
    if (l2 && version > 0 && readsL2(options)) {
      const found = await l2.readOnce(key, options);
      held = found && (options.l2.write ? found.entry : (found.entry ?? l1.find(key, options)));
    }
    return held?.version === version && node.clock.now() < held.staleAt ? held : undefined;
  }

  private async report(
    call: Call,
    entry: Entry,
    path: string,
    hits = 1,
  ): Promise<CacheMismatchError> {
    const { counters, events, log, clock } = this.parts.node;
    const { key, version, ttl, staleAt } = entry;
    const age = ttl < Infinity ? Math.max(0, Math.round(ttl - (staleAt - clock.now()))) : undefined;
    // A key may hold a user's data, so a log line has only its first part.
    const start = /^[A-Za-z]*/.exec(givenName(key))![0];
    const label = call.method ?? `${call.loadable.label}("${start}…")`;
    // In shadow mode the entry is served to nobody, and it may be data that the app has stored.
    const isServed = call.mode === 'on';
    const error = new CacheMismatchError(
      describe(label, path, isServed),
      givenName(key),
      age,
      path,
    );
    this.found.set(key, [version, error]);
    if (call.options.verify === 'strict' && isServed) strictMismatches().push(error);
    counters.mismatches += hits;
    call.label.mismatches += hits;
    const shown = path.replace(LIKE_DATA, '[…]');
    call.label.lastMismatch = {
      mismatchPath: shown,
      mismatchKey: error.key,
      mismatchAt: clock.wallTime(),
    };
    if (isServed) await this.remove(key, call.options).catch(ignore);
    events.emit.mismatch?.({ key, label: call.label.name, age, path });
    if (!this.warned.get(label)) log.warn(describe(label, shown, isServed));
    this.warned.set(label, true);
    return error;
  }
}

/**
 * Whether an error is the origin's answer, such as "not found", and no outage. A test has no outages
 * but those that it stages for fail-safe, so there any error of the app's own is an answer.
 */
function isAnswer(error: unknown, { verify, failSafe, cacheError }: ResolvedEntryOptions): boolean {
  if (error instanceof HybridCacheError) return false;
  return (verify === 'strict' && !failSafe.enabled) || cacheError?.(error) || !failSafe.when(error);
}

function describe(label: string, path: string, isDeleted: boolean): string {
  return (
    `${label}: a cached value differs from what a fresh call gives, ${path ? `at \`${path}\`` : 'as a whole'}. ` +
    `A write has not evicted it, or its key leaves out something that it depends on.${isDeleted ? ' The entry was deleted.' : ''}`
  );
}
