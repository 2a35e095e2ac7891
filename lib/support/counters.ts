/** Running totals since boot. */
export class Counters {
  /** Calls answered from L1, stale answers included. */
  l1Hits = 0;
  /** Calls answered from L2, stale answers included. */
  l2Hits = 0;
  /** Calls answered with a stale value. */
  staleHits = 0;
  misses = 0;
  /** Factory runs. A batch counts once for each key. */
  loads = 0;
  loadErrors = 0;
  loadsInFlight = 0;
  /** Hits that `verify` has compared with their factory's result. */
  verified = 0;
  /** Those of them that were outdated. */
  mismatches = 0;
  /** Loads that were not stored because their dependencies on the database could not be tracked. */
  untracked = 0;
  /** Entries that left L1 to make room. */
  evictions = 0;
  /** Entries that left L1 because their time was up. */
  expirations = 0;
  /** The expirations that a read found before the sweeper did. */
  expiredOnRead = 0;
  /** Entries that left L1 because one of their tags was deleted. */
  invalidations = 0;
  /** The expirations and invalidations that the sweeper found. */
  sweepRemovals = 0;
  /** Entries that L1 had no room for. */
  admissionRejections = 0;
  limitsAllowed = 0;
  limitsRefused = 0;
  locksAcquired = 0;
  lockTimeouts = 0;
  locksLost = 0;
}
