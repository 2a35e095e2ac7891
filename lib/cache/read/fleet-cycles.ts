// Loads on different nodes that each wait for the other's key. No node sees such a cycle by itself,
// so a load that has waited for a while leaves a mark in L2 that names the load which it waits for.
import type { Mark } from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import type { L2Tier } from '../l2/l2-tier.js';
import { Flight } from './flight.js';
import { loadsAwaiting } from './sharing.js';

/** How long a flight waits before it looks for a cycle, and between two looks. */
export const CYCLE_CHECK = 1000;
const MARK_TTL = 3 * CYCLE_CHECK;
/** A search ends after this many loads. */
const MAX_LOADS = 20;

/** The set of marks with the tokens of the loads that this one waits for. */
const awaitedBy = (token: number): string => `w:${token}`;

/** Whether the load with the token `owner` waits, through any nodes, for a load that waits for this flight. False if L2 does not answer. */
export async function isInFleetCycle(
  flight: Flight,
  owner: number,
  { connection }: L2Tier,
): Promise<boolean> {
  const { breaker, store } = connection;
  const own = [...loadsAwaiting(flight.waiters.all().map(({ call }) => call))].flatMap(
    ({ audience }) => (audience instanceof Flight && audience.guard.grant?.token) || [],
  );
  if (own.length === 0) return false;
  const mark = (token: number): Promise<unknown> =>
    breaker.log
      .call((call) => store.marks.set(awaitedBy(token), owner, MARK_TTL, call))
      .catch(ignore);
  const marksOf = (token: number): Promise<Mark[] | undefined> =>
    breaker.log.call((call) => store.marks.list(awaitedBy(token), call)).catch(ignore);
  await Promise.all(own.map(mark));
  const awaited = new Set([owner]);
  for (const token of awaited) {
    if (own.includes(token)) return true;
    if (awaited.size < MAX_LOADS)
      for (const { id } of (await marksOf(token)) ?? []) awaited.add(id);
  }
  return false;
}
