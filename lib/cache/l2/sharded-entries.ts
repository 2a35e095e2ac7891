import type {
  KeyState,
  LeaseGrant,
  LogPosition,
  NewEntry,
  Notify,
  StoreCall,
} from '../../protocol/ports.js';
import type { BackplaneClient } from '../../remote/backplane-client.js';
import type { L1Lease } from '../../remote/l1-lease.js';
import type { L2Connection } from '../../remote/shard-breakers.js';
import { ignore } from '../../support/errors.js';
import { givenName, isPrefixTag } from '../../support/tenant-names.js';
import { notifyOfWrite, writesL1, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { L2Decoder } from './l2-decoder.js';
import type { LogMirror } from './log-mirror.js';
import { callOnKey, type LogPlacement } from './log-placement.js';
import { walk } from './purge.js';

/** For a write by a node that has never read the log. No log has it, so the entry is dead until restamped. */
const NO_GENERATION: LogPosition = { generation: 1, epoch: 0 };

/** An entry's key gives it the others: its tenant's bare prefix, and the tags of its own prefixes. */
const isExplicit = (tag: string): boolean => givenName(tag) !== '' && !isPrefixTag(tag);

/**
 * The calls on entries where the log is on one shard of several.
 *
 * An entry is stamped with the mirror's position, which can only lag. That errs towards a dead
 * entry, so no call has to ask the log first: it asks at the same time, and mends what it finds.
 * While the node holds its L1 lease, writes wait until its mirror knows of them (G3). An entry with
 * no tags of its own is then checked against the mirror alone, as an entry in L1 is.
 */
export class ShardedEntries implements LogPlacement {
  constructor(
    private readonly l2: L2Connection,
    private readonly mirror: LogMirror,
    private readonly decoder: L2Decoder,
    /** Undefined if this node takes no notices. */
    private readonly backplane: BackplaneClient | undefined,
    private readonly lease: L1Lease | undefined,
  ) {}

  /** Rejects unless the mirror can say whether the entry that `run` finds is alive. */
  read(
    key: string,
    options: ResolvedEntryOptions,
    run: (call: StoreCall) => Promise<KeyState>,
  ): Promise<KeyState> {
    // A node that keeps nothing in L1 must not be waited for, so it takes no lease.
    if (options.tags.length === 0 && writesL1(options)) this.lease?.noteShardRead();
    const isInformed = this.mirror.isRecent && this.lease?.isHeld !== false;
    return this.check(key, options, run, { asksLog: !isInformed, notify: false });
  }

  decide(
    key: string,
    options: ResolvedEntryOptions,
    run: (call: StoreCall, stamp: LogPosition) => Promise<KeyState>,
  ): Promise<KeyState> {
    const { stamp } = this;
    const mode = { asksLog: true, notify: notifyOfWrite(options) };
    return this.check(key, options, (call) => run(call, stamp), mode);
  }

  async fill(
    key: string,
    entry: NewEntry,
    grant: LeaseGrant,
    tags: readonly string[],
    options: ResolvedEntryOptions,
    notify: Notify,
  ): Promise<boolean> {
    const { store } = this.l2;
    const asked = this.askBesideWrite(tags, options);
    const run = (call: StoreCall): Promise<boolean> =>
      store.entries.fill(key, entry, grant, tags, call);
    const isStored = await callOnKey(this.l2, key, options, run, notify);
    if (!isStored || !(await asked)) return isStored;
    // G2: the entry's shard cannot see the log, so an entry that a tag has superseded is taken back.
    if (!this.mirror.invalidationSince(tags, grant.logPosition)) return true;
    await callOnKey(this.l2, key, options, (call) =>
      store.stamps!.discard(key, entry.version, call),
    );
    return false;
  }

  async write(key: string, entry: NewEntry, options: ResolvedEntryOptions): Promise<void> {
    const { store } = this.l2;
    const { stamp } = this;
    const stored = { ...entry, logPosition: stamp };
    const asked = this.askBesideWrite(this.decoder.tagsOf(key, stored), options);
    await callOnKey(this.l2, key, options, (call) => store.entries.write(key, entry, call, stamp));
    const position = await asked;
    // The answer may have told of the first deleted prefix, which gives the key more tags.
    if (!position || !this.mirror.invalidationSince(this.decoder.tagsOf(key, stored), stamp))
      return;
    // Not to the mirror's position, which may be past an invalidation that this node made later.
    await callOnKey(this.l2, key, options, (call) =>
      store.stamps!.restamp(key, entry.version, stamp, position, call),
    );
  }

  /** A shard that fails does not stop the others. */
  purge(generation: number, goesOn: () => boolean): Promise<unknown> {
    const { breaker, store } = this.l2;
    const shards = store.shards!;
    const purgeOne = (shard: string): Promise<void> =>
      walk(
        breaker.ofShard(shard),
        (cursor, call) => shards.purge(shard, generation, cursor, call),
        goesOn,
      );
    return Promise.allSettled(shards.all().map(purgeOne));
  }

  get stamp(): LogPosition {
    const { position } = this.mirror;
    return position.generation === 0 ? NO_GENERATION : position;
  }

  private async check(
    key: string,
    options: ResolvedEntryOptions,
    run: (call: StoreCall) => Promise<KeyState>,
    { asksLog, notify }: { asksLog: boolean; notify: Notify },
  ): Promise<KeyState> {
    const { mirror } = this;
    const { breaker } = this.l2;
    const { hardTimeout } = options.l2;
    const needsLog = options.tags.length > 0 || mirror.isBehind;
    if (needsLog && !breaker.log.available) throw breaker.log.unavailable();
    const asked =
      needsLog || (asksLog && !breaker.log.failing) ? mirror.confirm(hardTimeout) : undefined;
    // Its failure counts only if the answer turns out to be needed.
    const settled = asked?.catch(ignore);
    const state = await callOnKey(this.l2, key, options, run, notify);

    const { entry } = state;
    const isInDoubt =
      entry !== undefined &&
      (entry.logPosition.generation !== mirror.position.generation ||
        this.decoder.tagsOf(key, entry).some(isExplicit));
    if (needsLog || isInDoubt) await (asked ?? mirror.confirm(hardTimeout));
    else if (settled) await settled;
    state.position = mirror.position;
    return state;
  }

  /** Brings the mirror up to the log, if in doubt. A write goes ahead whether or not the log answers. */
  private askBesideWrite(
    tags: readonly string[],
    options: ResolvedEntryOptions,
  ): Promise<LogPosition | undefined> | undefined {
    const { mirror, backplane } = this;
    const isNeeded = tags.some(isExplicit) || mirror.isBehind;
    const isInformed = tags.length === 0 && mirror.isRecent && backplane?.live === true;
    if (!isNeeded && (isInformed || this.l2.breaker.log.failing)) return undefined;
    return mirror.confirm(options.l2.hardTimeout).catch(ignore);
  }
}
