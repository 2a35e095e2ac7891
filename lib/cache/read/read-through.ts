import { ConfigurationError } from '../../support/errors.js';
import type { ReadResult } from '../entry/entry.js';
import { Flight } from './flight.js';
import { isDueForRefresh } from '../entry/lifetime.js';
import type { CacheParts } from '../parts.js';
import { readsL1, readsL2, type ResolvedEntryOptions } from '../options/resolved-options.js';
import type { LoadSource, ReadRequest } from './read-request.js';
import { mayServeStale, Waiter } from './waiter.js';

/** Turns an answer into what the caller asked for. */
export type Present<R> = (
  parts: CacheParts,
  answer: ReadResult,
  options: ResolvedEntryOptions,
) => R;

export function waitsForItself(key: string): ConfigurationError {
  return new ConfigurationError(
    `The load of "${key}" asks the cache for the same key, so it would wait for itself. Cache in ` +
      'one place, or give the inner call another key: routes and services share their keys.',
  );
}

/** Every read that is more than a plain L1 hit. */
export class ReadThrough {
  constructor(private readonly parts: CacheParts) {}

  async getOrLoad<R>(request: ReadRequest, origin: LoadSource, present: Present<R>): Promise<R> {
    for (;;) {
      request.options.signal?.throwIfAborted();
      const held = this.fromL1(request);
      const serves = held && (!held.stale || mayServeStale(this.parts, held, request));
      const answer = serves ? held : await this.fly(request, origin);
      if (!answer) continue;
      request.count(answer);
      if (serves || !answer.stale) this.refreshIfDue(answer, request, origin);
      request.options.signal?.throwIfAborted();
      return present(this.parts, answer, request.options);
    }
  }

  async get(request: ReadRequest): Promise<ReadResult | undefined> {
    const answer = await this.find(request);
    const usable = answer && !answer.entry.isError && (!answer.stale || request.options.allowStale);
    return usable ? answer : undefined;
  }

  /** Joins the key's flight, or starts one. Undefined if the caller is to start over. */
  private fly(request: ReadRequest, origin: LoadSource): Promise<ReadResult | undefined> {
    const current = this.joinable(request);
    if (current?.load?.isOnStack) throw waitsForItself(request.key);
    const joined = current?.isOverdue(request.options) ? undefined : current;
    const flight = joined ?? new Flight(this.parts, request.key, request.options, origin);
    const waiting = new Promise<ReadResult | undefined>((resolve, reject) =>
      flight.board(new Waiter(this.parts, flight, request, !joined, resolve, reject)),
    );
    if (!joined) flight.start(current);
    return waiting;
  }

  private async find(request: ReadRequest): Promise<ReadResult | undefined> {
    const { key, options } = request;
    const { shared, fences, node } = this.parts;
    const held = this.fromL1(request);
    if (!shared || !readsL2(options) || (held && (!held.stale || !options.l2.readWhenStale)))
      return held;
    const watch = fences.watch(key);
    try {
      const entry = (await shared.look(watch, options, true))?.entry;
      if (entry) return { entry, source: 'l2', stale: node.clock.now() >= entry.staleAt };
      // If L2 answered, what it disowned has left L1 by now.
      return this.fromL1(request, true);
    } finally {
      watch.close();
    }
  }

  /** L1's entry, fresh or stale, unless it is suspect and L2 can be asked about it. */
  private fromL1({ key, options }: ReadRequest, evenSuspect = false): ReadResult | undefined {
    const { l1, shared, node } = this.parts;
    const entry = readsL1(options) ? l1.find(key, !evenSuspect) : undefined;
    if (!entry) return undefined;
    const now = node.clock.now();
    if (!readsL2(options)) return { entry, source: 'l1', stale: now >= entry.freshUntil };
    const canAsk = shared !== undefined && (shared.l2.breaker.available || options.l2.rethrow);
    if (!evenSuspect && canAsk && l1.isSuspect(entry, now)) return undefined;
    return { entry, source: 'l1', stale: now >= entry.staleAt };
  }

  private joinable({ key, options }: ReadRequest): Flight | undefined {
    const flight = options.singleFlight ? this.parts.fences.flightOf(key) : undefined;
    if (!flight || (flight.readsL2 && !readsL2(options))) return undefined;
    return flight.isJoinable() ? flight : undefined;
  }

  private refreshIfDue(
    { entry, source, stale }: ReadResult,
    { key, options }: ReadRequest,
    origin: LoadSource,
  ): void {
    const { fences, backoff, node } = this.parts;
    const { eagerRefresh } = options;
    if (source === 'factory') return;
    const due =
      stale ||
      (eagerRefresh && !entry.isError && isDueForRefresh(entry, eagerRefresh, node.clock.now()));
    if (!due || backoff.pausesRefresh(entry) || fences.flightOf(key)?.isJoinable()) return;
    new Flight(this.parts, key, options, origin, entry).start();
  }
}
