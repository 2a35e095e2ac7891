import type { Timer } from '../../support/clock.js';
import { FactoryTimeoutError } from '../../support/errors.js';
import type { ReadResult } from '../entry/entry.js';
import { isFailSafeError } from './fallback.js';
import type { Flight, FlightListener } from './flight.js';
import type { CacheParts } from '../parts.js';
import type { ReadRequest } from './read-request.js';

/** One caller's wait for a flight, under that caller's own timeouts and fail-safe. */
export class Waiter implements FlightListener {
  index = -1;
  private softTimer: Timer | undefined;
  private hardTimer: Timer | undefined;
  private lockTimer: Timer | undefined;
  private done = false;

  constructor(
    private readonly parts: CacheParts,
    private readonly flight: Flight,
    private readonly request: ReadRequest,
    private readonly leads: boolean,
    /** With undefined, the caller starts over. */
    private readonly resolve: (result: ReadResult | undefined) => void,
    private readonly reject: (error: unknown) => void,
  ) {}

  onMiss(): void {
    const { flight, request } = this;
    const { options } = request;
    const { timers } = this.parts.node;
    const held = flight.fallback.held(options);
    const ready = held && (held.stale || held.entry.version === flight.refreshing?.version);
    if (
      ready &&
      !this.isDoubtful(held) &&
      (!held.stale || mayServeStale(this.parts, held, request))
    ) {
      flight.leave(this, true);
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
    if (!this.leads) this.waitForLock(options.lockTimeout);
  }

  onAnswer(answer: ReadResult | undefined): void {
    if (!answer) return void this.onLockTimeout();
    const { tags, revision } = answer.entry;
    // The factory added a tag that had been invalidated by the time this caller arrived.
    const late =
      this.request.arrivalRevision > revision &&
      this.parts.l1.tags.invalidationSince(tags, revision);
    this.finish(late ? undefined : answer);
  }

  onError(error: unknown, recoverable: boolean): void {
    const fail = (): void => {
      if (!this.stop()) return;
      this.request.count();
      this.reject(error);
    };
    if (!recoverable || !isFailSafeError(this.request.options, error)) return fail();
    void this.serveFailSafe().then(fail);
  }

  /** A caller who joins a long load cannot go by what L2 said at its start. */
  private isDoubtful({ entry }: ReadResult): boolean {
    const { l1, node, shared } = this.parts;
    if (!shared?.l2.breaker.available || !l1.isSuspect(entry, node.clock.now())) return false;
    return !this.flight.fallback.isRecent;
  }

  private async onSoftTimeout(): Promise<void> {
    const { key } = this.request;
    const served = await this.serveFailSafe(() =>
      this.parts.node.events.emit.softTimeout?.({ key }),
    );
    if (!served) return;
    const wasLast = this.flight.leave(this, true);
    this.flight.load?.outlive(wasLast);
  }

  /** For a wait on a load that is another node's, or that has a more patient caller's options. */
  private onHardTimeout(timeout: number): void {
    const { key } = this.request;
    if (this.flight.load?.endsWithin(timeout)) return;
    this.flight.leave(this, false);
    this.parts.node.events.emit.hardTimeout?.({ key });
    this.onError(new FactoryTimeoutError(key, timeout), true);
  }

  private waitForLock(timeout: number): void {
    const { node } = this.parts;
    const { lockTimeout, failSafe } = this.request.options;
    this.lockTimer = node.timers.wait(timeout, () => {
      // While the load is another node's, the flight does the taking over, once for all.
      const { load } = this.flight;
      const left = load ? load.startedAt + lockTimeout - node.clock.now() : lockTimeout;
      if (left > 0 && !(failSafe.enabled && this.flight.fallback.held(this.request.options))) {
        return this.waitForLock(left);
      }
      void this.onLockTimeout().then(() => this.flight.leave(this, false));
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
    if (held.stale) emitFailSafe(this.parts, held);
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
    return true;
  }
}

/** Whether a stale entry is served with no wait: while it is revalidated, or after a failure. */
export function mayServeStale(
  parts: CacheParts,
  answer: ReadResult,
  { options }: ReadRequest,
): boolean {
  const { entry } = answer;
  const age = parts.node.clock.now() - entry.staleAt;
  if (entry.isError) return false;
  if (age >= 0 && age < options.staleWhileRevalidate) return true;
  if (!options.failSafe.enabled || !parts.backoff.throttles(entry)) return false;
  emitFailSafe(parts, answer);
  return true;
}

function emitFailSafe({ node, codec }: CacheParts, { entry }: ReadResult): void {
  node.events.emit.failSafe?.({ key: entry.key, value: codec.open(entry, true) });
}
