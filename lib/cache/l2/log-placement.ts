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
import { givenName, isPrefixTag } from '../../node/tenant-names.js';
import { notifyOfWrite, writesL1, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { L2Decoder } from './l2-decoder.js';
import type { LogMirror } from './log-mirror.js';
import { walk } from './purge.js';

type Options = ResolvedEntryOptions;
type Run<T> = (call: StoreCall) => Promise<T>;

/** For a write by a node that has never read the log. No log has it, so the entry is dead until restamped. */
const NO_GENERATION: LogPosition = { generation: 1, epoch: 0 };

/** An entry's key gives it the others: its tenant's bare prefix, and the tags of its own prefixes. */
const isExplicit = (tag: string): boolean => givenName(tag) !== '' && !isPrefixTag(tag);

/**
 * The calls on entries that depend on where the log of tags is. All reject if L2 does not answer.
 *
 * On one server, each answer says where the log stands. One address may turn out to be a Cluster's,
 * where the log is on one shard of several. There an entry is stamped with the mirror's position, which can only lag. That errs towards a dead
 * entry, so no call has to ask the log first: it asks at the same time, and mends what it finds.
 * While the node holds its L1 lease, writes wait until its mirror knows of them (G3). An entry with
 * no tags of its own is then checked against the mirror alone, as an entry in L1 is.
 */
export class LogPlacement {
  constructor(
    private readonly l2: L2Connection,
    private readonly mirror: LogMirror,
    private readonly decoder: L2Decoder,
    /** Undefined if this node takes no notices. */
    private readonly backplane: BackplaneClient | undefined,
    private readonly lease: L1Lease | undefined,
  ) {}

  /** The log position to store an entry with. It can lag, so the entry can be dead from the start. Undefined if L2 stamps entries itself. */
  get stamp(): LogPosition | undefined {
    const { position } = this.mirror;
    return this.l2.store.shards && (position.generation === 0 ? NO_GENERATION : position);
  }

  /** Makes one caller's call on a key, through the breaker of the key's shard. By default it notifies as a write does. */
  call<T>(key: string, options: Options, run: Run<T>, notify = notifyOfWrite(options)): Promise<T> {
    return this.l2.breaker.of('entries', key).call(run, options.l2.hardTimeout, notify);
  }

  /** Runs a call that finds what a key holds. The state's position is enough to tell whether its entry is alive. */
  read(key: string, options: Options, run: Run<KeyState>): Promise<KeyState> {
    if (!this.l2.store.shards) return this.call(key, options, run, false);
    // A node that keeps nothing in L1 must not be waited for, so it takes no lease.
    if (options.tags.length === 0 && writesL1(options)) this.lease?.noteShardRead();
    const isInformed = this.mirror.isRecent && this.lease?.isHeld !== false;
    return this.check(key, options, run, { asksLog: !isInformed, notify: false });
  }

  /** As `read`, for a call that may also store an entry with `stamp`. */
  decide(key: string, options: Options, run: Run<KeyState>): Promise<KeyState> {
    if (!this.l2.store.shards) return this.call(key, options, run);
    return this.check(key, options, run, { asksLog: true, notify: notifyOfWrite(options) });
  }

  /** Stores a load's entry unless a write, a tag or a clear has superseded it (G2). Says whether it did. */
  async fill(
    key: string,
    entry: NewEntry,
    grant: LeaseGrant,
    tags: readonly string[],
    options: Options,
    notify: Notify,
  ): Promise<boolean> {
    const { store } = this.l2;
    const asked = store.shards && this.askBesideWrite(tags, options);
    const run: Run<boolean> = (call) => store.entries.fill(key, entry, grant, tags, call);
    const isStored = await this.call(key, options, run, notify);
    if (!isStored || !asked || !(await asked)) return isStored;
    // G2: the entry's shard cannot see the log, so an entry that a tag has superseded is taken back.
    if (!this.mirror.invalidationSince(tags, grant.logPosition)) return true;
    await this.call(key, options, (call) => store.stamps!.discard(key, entry.version, call));
    return false;
  }

  /** Stores an entry in place of what the key holds, and tells the other nodes. */
  async write(key: string, entry: NewEntry, options: Options): Promise<void> {
    const { store } = this.l2;
    const { stamp } = this;
    const run: Run<void> = (call) => store.entries.write(key, entry, call, stamp);
    if (!stamp) return this.call(key, options, run);
    const stored = { ...entry, logPosition: stamp };
    const asked = this.askBesideWrite(this.decoder.tagsOf(key, stored), options);
    await this.call(key, options, run);
    const position = await asked;
    // The answer may have told of the first deleted prefix, which gives the key more tags.
    if (!position || !this.mirror.invalidationSince(this.decoder.tagsOf(key, stored), stamp))
      return;
    // Not to the mirror's position, which may be past an invalidation that this node made later.
    await this.call(key, options, (call) =>
      store.stamps!.restamp(key, entry.version, stamp, position, call),
    );
  }

  /** Removes the entries of all other generations, for as long as `goesOn` says. A shard that fails does not stop the others. */
  purge(generation: number, goesOn: () => boolean): Promise<unknown> {
    const { breaker, store } = this.l2;
    const { shards } = store;
    if (!shards)
      return walk(
        breaker.log,
        (cursor, call) => store.entries.purge(generation, cursor, call),
        goesOn,
      );
    const purgeOne = (shard: string): Promise<void> =>
      walk(
        breaker.ofShard(shard),
        (cursor, call) => shards.purge(shard, generation, cursor, call),
        goesOn,
      );
    return Promise.allSettled(shards.all().map(purgeOne));
  }

  private async check(
    key: string,
    options: Options,
    run: Run<KeyState>,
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
    const state = await this.call(key, options, run, notify);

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
    options: Options,
  ): Promise<LogPosition | undefined> | undefined {
    const { mirror, backplane } = this;
    const isNeeded = tags.some(isExplicit) || mirror.isBehind;
    const isInformed = tags.length === 0 && mirror.isRecent && backplane?.live === true;
    if (!isNeeded && (isInformed || this.l2.breaker.log.failing)) return undefined;
    return mirror.confirm(options.l2.hardTimeout).catch(ignore);
  }
}
