import type { Timer } from '../../support/clock.js';
import { FactoryTimeoutError, LockTimeoutError } from '../../support/errors.js';
import { givenName } from '../../support/tenant-names.js';
import type { Entry, ReadResult } from '../entry/entry.js';
import { INCOMPLETE } from '../entry/computation.js';
import type { Flight, FlightListener } from './flight.js';
import type { ReadParts } from './parts.js';
import type { ReadRequest } from './call.js';
import { isFailSafeError } from './stale-serving.js';

const MAX_RETRIES = 3;
/** How often a caller that holds a lock looks whether the load that it waits for may need that lock. */
const DEADLOCK_CHECK = 250;

/** One caller's wait for a flight, under that caller's own timeouts and fail-safe. */
export class Waiter implements FlightListener {
  index = -1;
  private softTimer: Timer | undefined;
  private hardTimer: Timer | undefined;
  private lockTimer: Timer | undefined;
  private deadlockTimer: Timer | undefined;
  private done = false;

  constructor(
    private readonly parts: ReadParts,
    private readonly flight: Flight,
    private readonly request: ReadRequest,
    private readonly role: 'starter' | 'joiner',
    /** Answers the caller. With undefined, the caller starts over. */
    private readonly resolve: (result: ReadResult | undefined) => void,
    private readonly reject: (error: unknown) => void,
  ) {}

  onMiss(): void {
    const { flight, request } = this;
    const { options } = request;
    const { timers } = this.parts.node;
    const held = flight.fallback.held(options);
    if (held && this.servesAtOnce(held)) {
      flight.leaveWithStale(this);
      return this.finish(held);
    }

    const protectedByFailSafe = held !== undefined && options.failSafe.enabled;
    if (!protectedByFailSafe) request.count();
    if (protectedByFailSafe && options.softTimeout < Infinity) {
      this.softTimer = timers.wait(options.softTimeout, () => void this.onSoftTimeout());
    }
    const { hardTimeout } = options;
    if (hardTimeout !== undefined)
      this.hardTimer = timers.wait(hardTimeout, () => this.onHardTimeout(hardTimeout));
    if (this.role === 'joiner') this.startLockTimer(options.lockTimeout);
    if (request.locks && options.singleFlight) this.watchForDeadlock();
  }

  onResult(result: ReadResult | undefined): void {
    if (!result) return void this.onLockTimeout();
    if (this.isOfAnotherCall) return this.startOver();
    const lacksTags = this.flight.load?.skipsStore || result.entry.tags.includes(INCOMPLETE);
    if (lacksTags && this.mayFollowWrite(result.entry)) return this.startOver();
    this.finish(this.isOutdated(result.entry) ? undefined : result);
  }

  onOriginError(error: unknown): void {
    if (this.isOfAnotherCall) return this.startOver();
    const { load } = this.flight;
    if (load) {
      // A timeout says nothing about rows, and a caller must not wait for it twice.
      const lacksTags = !(error instanceof FactoryTimeoutError);
      if (lacksTags && this.mayFollowWrite(load)) return this.startOver();
      const { tags, revision } = load;
      if (this.isOutdated({ key: this.request.key, tags, revision })) return this.finish(undefined);
    }
    // The factory may have used the signal of the caller who started it, which is not this one's.
    const isAbort = (error as Partial<Error> | null | undefined)?.name === 'AbortError';
    if (isAbort && this.role === 'joiner' && this.request.retries++ < MAX_RETRIES)
      return this.finish(undefined);
    if (error instanceof LockTimeoutError && this.request.locks && !this.isOwnLoad)
      return this.stopSharing();
    if (!isFailSafeError(this.request.options, error)) return this.onError(error);
    void this.serveFailSafe().then(() => this.onError(error));
  }

  onError(error: unknown): void {
    if (!this.stop()) return;
    this.request.count();
    this.request.noteFailure(this.flight.load);
    this.reject(error);
  }

  private servesAtOnce({ entry, stale }: ReadResult): boolean {
    const { flight } = this;
    if (!stale && entry.version !== flight.refreshing?.version) return false;
    // A caller who joins a long load cannot go by what L2 said at its start.
    if (flight.fallback.needsRecheck(entry)) return false;
    return !stale || this.parts.stale.servesAtOnce(entry, this.request.options);
  }

  private async onSoftTimeout(): Promise<void> {
    const { key } = this.request;
    if (!(await this.serveFailSafe(() => this.parts.node.events.emit.softTimeout?.({ key }))))
      return;
    this.flight.leaveWithStale(this);
    this.flight.load?.onSoftTimeout();
  }

  /** For a wait on a load that is another node's, or that has a more patient caller's options. */
  private onHardTimeout(timeout: number): void {
    const { key } = this.request;
    if (this.flight.load?.timesOutWithin(timeout)) return;
    this.flight.leave(this);
    this.parts.node.events.emit.hardTimeout?.({ key });
    this.onOriginError(new FactoryTimeoutError(givenName(key), timeout));
  }

  /** Whether the factory has added a tag that had been invalidated by the time this caller arrived (G2, G3). */
  private isOutdated(loaded: Pick<Entry, 'key' | 'tags' | 'revision'>): boolean {
    if (this.request.arrivalRevision <= loaded.revision) return false;
    return this.parts.l1.invalidationSince(loaded, loaded.revision) !== undefined;
  }

  /**
   * Whether any write may have come between the start of a load and this caller. That is all there
   * is to go by for a load that fails or is not stored, since it may lack some of its tags.
   */
  private mayFollowWrite({ revision }: { revision: number }): boolean {
    const { request, role, flight } = this;
    const isWriter = request.mayHaveWritten && role === 'joiner' && flight.load !== undefined;
    return isWriter || request.arrivalRevision > revision;
  }

  private get isOfAnotherCall(): boolean {
    const { load } = this.flight;
    return this.role === 'joiner' && load !== undefined && (load.isMisdirected || load.isUntracked);
  }

  /**
   * Sends the caller on to the next load, which begins after its own writes and so may be shared. After an
   * untracked load it loads alone: nothing says whether a write came between that read and its arrival.
   */
  private startOver(): void {
    if (this.flight.load?.isUntracked) this.request.loadAlone();
    this.request.mayHaveWritten = false;
    this.finish(undefined);
  }

  /** Whether the factory runs under the caller's own locks, and so can enter them. */
  private get isOwnLoad(): boolean {
    return this.flight.load !== undefined && this.flight.locks === this.request.locks;
  }

  private watchForDeadlock(): void {
    const check = async (): Promise<void> => {
      const mayBeStuck = !this.isOwnLoad && (await this.request.locks!.areWanted());
      if (this.done || this.isOwnLoad) return;
      if (!mayBeStuck) return this.watchForDeadlock();
      this.flight.leave(this);
      this.stopSharing();
    };
    this.deadlockTimer = this.parts.node.timers.unstoppable(
      'wait',
      DEADLOCK_CHECK,
      () => void check(),
    );
  }

  private stopSharing(): void {
    this.request.stopSharing();
    this.finish(undefined);
  }

  private startLockTimer(timeout: number): void {
    const { flight } = this;
    const { node } = this.parts;
    const { options } = this.request;
    const { lockTimeout } = options;
    this.lockTimer = node.timers.wait(timeout, () => {
      // While the load is another node's, the flight does the taking over, once for all.
      const { load } = flight;
      const left = load ? load.startedAt + lockTimeout - node.clock.now() : lockTimeout;
      if (left > 0 && !(options.failSafe.enabled && flight.fallback.held(options)))
        return this.startLockTimer(left);
      void this.onLockTimeout().then(() => flight.leave(this));
    });
  }

  private async onLockTimeout(): Promise<void> {
    const { key, options } = this.request;
    if (this.done) return;
    this.parts.node.log.warnOnce(
      'a caller waited `lockTimeout` for a load. Its factory is slow, or asks the cache for its own key.',
    );
    this.parts.node.events.emit.lockTimeout?.({ key });
    if (options.failSafe.enabled) await this.serveFailSafe();
    this.finish(undefined);
  }

  private async serveFailSafe(before?: () => void): Promise<boolean> {
    const held = await this.flight.fallback.confirmed(this.request.options);
    if (!held || this.done) return false;
    before?.();
    if (held.stale) this.parts.stale.reportFailSafe(held.entry);
    this.finish(held);
    return true;
  }

  private finish(result: ReadResult | undefined): void {
    if (this.stop()) this.resolve(result);
  }

  private stop(): boolean {
    if (this.done) return false;
    this.done = true;
    this.softTimer?.cancel();
    this.hardTimer?.cancel();
    this.lockTimer?.cancel();
    this.deadlockTimer?.cancel();
    return true;
  }
}
