// Who shares a load on this node: which flight a caller joins, and whether it may have what that
// comes to. Between nodes, `Claims` decides who loads and who waits.
import { FactoryTimeoutError, isRefusal, LockTimeoutError } from '../../support/errors.js';
import type { L1Tier } from '../l1/l1-tier.js';
import { readsL2 } from '../options/resolved-options.js';
import type { Call, Result, Retry } from './call.js';
import type { Failure, Flight } from './flight.js';
import { Load, type LoadingCall } from './load.js';

const MAX_ABORTS = 3;

/** Whether the flight is after what the caller wants (G4). */
export function mayJoin(call: Call, flight: Flight): boolean {
  const { options, sharing } = call;
  const theirs = flight.call.options;
  if (!sharing || theirs.version !== options.version) return false;
  if (options.onlyTracked && !theirs.onlyTracked) return false;
  if (sharing === 'locks' && (!hasLocksOf(flight, call) || flight.sharing === 'fleet'))
    return false;
  return (!flight.readsL2 || readsL2(options)) && flight.isJoinable();
}

/** Whether a caller has the outcome of the flight that it waited for, or else how it starts over. */
export function verdictOn(
  call: Call,
  flight: Flight,
  outcome: Result | Failure,
  l1: L1Tier,
): 'take' | Retry {
  const { entry, error, load = entry ? undefined : flight.load } = outcome as Result & Failure;
  if (load?.call === call) return 'take';
  const tags = entry?.tags ?? load?.resolveTags();
  // The next load's result would most likely be its starter's alone too. A refusal has its own rule below.
  const endedInRefusal = load?.restriction === 'refused' && isRefusal(error);
  if (load?.reach === 'starter' && !endedInRefusal) return 'alone';

  const revision = entry?.revision ?? flight.guard.revision;
  const cameLater = call.arrivalRevision > revision;
  // A load that fails or is not stored may lack some of its tags, so any write may have outdated it.
  // A timeout says nothing about rows, and a caller must not wait for it twice.
  const isTimeout = error instanceof FactoryTimeoutError;
  const mayLackTags = entry ? load?.reach === 'waiters' : !isTimeout;
  if (load && mayLackTags && (cameLater || call.mayHaveWritten)) return 'again';
  // G2, G3: the factory may have added a tag that had been invalidated by the time this caller arrived.
  if (cameLater && tags && l1.invalidationSince({ key: call.key, tags }, revision)) return 'again';
  // G12: a paused feed raises no revision, so it is not known which writes came before this caller.
  if (load && !isTimeout && call.hasMissedPause(tags!)) return 'again';
  if (entry) return 'take';

  // The factory may have used the signal of the caller who started it, which is not this one's.
  const isAbort = (error as Partial<Error> | null | undefined)?.name === 'AbortError';
  if (isAbort && call.aborts < MAX_ABORTS) return 'after abort';
  // It may have waited for a lock that this caller holds.
  const isBlocked = error instanceof LockTimeoutError && call.locks.length > 0;
  if (isBlocked && !hasLocksOf(flight, call)) return 'under own locks';
  // A refusal is the starter's alone. The others share one more load, so that they do not all run the factory.
  if (isRefusal(error)) return call.aborts === 0 ? 'after abort' : 'alone';
  return 'take';
}

/** Whether the flight's factory runs under the caller's own locks, and so can enter them. */
export function hasLocksOf(flight: Flight, call: Call): boolean {
  return (flight.load?.isDetached ? undefined : flight.call.locks[0]) === call.locks[0];
}

/** Whether the load waits for this call, by way of other loads that it has joined. */
export function isAwaitedBy(load: Load, call: LoadingCall): boolean {
  return loadsAwaiting([call]).has(load);
}

/** The loads on this node that wait for these calls: those around them, and those that have joined one of these. */
export function loadsAwaiting(first: readonly LoadingCall[]): Set<Load> {
  const calls = new Set(first);
  const loads = new Set<Load>();
  for (const { scopes } of calls) {
    for (const around of scopes) {
      if (!(around instanceof Load) || !around.isOpen || loads.has(around)) continue;
      loads.add(around);
      for (const waiter of around.audience?.waiters.all() ?? []) calls.add(waiter.call);
    }
  }
  return loads;
}
