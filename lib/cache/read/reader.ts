import { ConfigurationError } from '../../support/errors.js';
import type { Answer } from '../entry/entry.js';
import { Flight } from './flight.js';
import { isDueForRefresh } from '../entry/lifetime.js';
import type { CacheParts } from '../parts.js';
import { readsL1, readsL2, type Policy } from '../options/policy.js';
import type { Origin, Request } from './request.js';
import { mayServeStale, Waiter } from './waiter.js';

/** Turns an answer into what the caller asked for. */
export type Present<R> = (parts: CacheParts, answer: Answer, policy: Policy) => R;

export function waitsForItself(key: string): ConfigurationError {
  return new ConfigurationError(
    `The load of "${key}" asks the cache for the same key, so it would wait for itself. Cache in ` +
      'one place, or give the inner call another key: routes and services share their keys.',
  );
}

/** Every read that is more than a plain L1 hit. */
export class Reader {
  constructor(private readonly parts: CacheParts) {}

  async getOrLoad<R>(request: Request, origin: Origin, present: Present<R>): Promise<R> {
    for (;;) {
      request.policy.signal?.throwIfAborted();
      const held = this.fromL1(request);
      const serves = held && (!held.stale || mayServeStale(this.parts, held, request));
      const answer = serves ? held : await this.fly(request, origin);
      if (!answer) continue;
      request.count(answer);
      if (serves || !answer.stale) this.refreshIfDue(answer, request, origin);
      request.policy.signal?.throwIfAborted();
      return present(this.parts, answer, request.policy);
    }
  }

  async get(request: Request): Promise<Answer | undefined> {
    const answer = await this.find(request);
    const usable = answer && !answer.entry.isError && (!answer.stale || request.policy.allowStale);
    return usable ? answer : undefined;
  }

  /** Joins the key's flight, or starts one. Undefined if the caller is to start over. */
  private fly(request: Request, origin: Origin): Promise<Answer | undefined> {
    const current = this.joinable(request);
    if (current?.load?.isOnStack) throw waitsForItself(request.key);
    const joined = current?.isOverdue(request.policy) ? undefined : current;
    const flight = joined ?? new Flight(this.parts, request.key, request.policy, origin);
    const waiting = new Promise<Answer | undefined>((resolve, reject) =>
      flight.board(new Waiter(this.parts, flight, request, !joined, resolve, reject)),
    );
    if (!joined) flight.start(current);
    return waiting;
  }

  private async find(request: Request): Promise<Answer | undefined> {
    const { key, policy } = request;
    const { shared, fences, node } = this.parts;
    const held = this.fromL1(request);
    if (!shared || !readsL2(policy) || (held && (!held.stale || !policy.l2.readWhenStale)))
      return held;
    const watch = fences.watch(key);
    try {
      const entry = (await shared.look(watch, policy, true))?.entry;
      if (entry) return { entry, source: 'l2', stale: node.clock.now() >= entry.staleAt };
      // If L2 answered, what it disowned has left L1 by now.
      return this.fromL1(request, true);
    } finally {
      watch.close();
    }
  }

  /** L1's entry, fresh or stale, unless it is suspect and L2 can be asked about it. */
  private fromL1({ key, policy }: Request, evenSuspect = false): Answer | undefined {
    const { local, shared, node } = this.parts;
    const entry = readsL1(policy) ? local.find(key, !evenSuspect) : undefined;
    if (!entry) return undefined;
    const now = node.clock.now();
    if (!readsL2(policy)) return { entry, source: 'l1', stale: now >= entry.freshUntil };
    const canAsk = shared !== undefined && (shared.l2.link.available || policy.l2.rethrow);
    if (!evenSuspect && canAsk && local.isSuspect(entry, now)) return undefined;
    return { entry, source: 'l1', stale: now >= entry.staleAt };
  }

  private joinable({ key, policy }: Request): Flight | undefined {
    const flight = policy.singleFlight ? this.parts.fences.flightOf(key) : undefined;
    if (!flight || (flight.readsL2 && !readsL2(policy))) return undefined;
    return flight.isJoinable() ? flight : undefined;
  }

  private refreshIfDue(
    { entry, source, stale }: Answer,
    { key, policy }: Request,
    origin: Origin,
  ): void {
    const { fences, backoff, node } = this.parts;
    const { eagerRefresh } = policy;
    if (source === 'factory') return;
    const due =
      stale ||
      (eagerRefresh && !entry.isError && isDueForRefresh(entry, eagerRefresh, node.clock.now()));
    if (!due || backoff.pausesRefresh(entry) || fences.flightOf(key)?.isJoinable()) return;
    new Flight(this.parts, key, policy, origin, entry).start();
  }
}
