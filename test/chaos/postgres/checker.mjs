// Holds a history to G12 and G13.
import { CUTS } from './faults.mjs';

const MAX_LAG = 3000;
const MAX_CONNECTIONS = 7;
/** For how long after a fault a pool may still hand out a dead connection, or a node be without Redis. */
const AFTERMATH = 8000;

/** The socket's own errors have no SQLSTATE. */
const isConnectionError = ({ code }) => !/^\d/.test(code ?? '') || /^(08|57P)/.test(code);

export function check(history, faults) {
  const ofType = (type) => history.filter((event) => event.type === type);
  const isDuring = (kinds, from, to) =>
    faults.some((one) => kinds.includes(one.kind) && one.from <= to && from <= one.to + AFTERMATH);

  // On a busy machine, a call to Redis can time out with no fault.
  const l2Errors = ofType('l2Error');
  const hasLostRedis = (at) =>
    l2Errors.some((one) => one.at <= at + 100 && at - one.at < AFTERMATH);
  // With no trigger, the driver is not told of a write.
  const hadNoTrigger = (at) =>
    faults.some(
      ({ kind, from, to }) => kind === 'remove and install' && from < at && at < to + 500,
    );

  /** A commit through the driver counts at once: on its own node, and on the other while Redis answers. */
  const writesOf = new Map();
  for (const { rows, by, at } of ofType('write')) {
    const isTold = by !== 'outside' && !hadNoTrigger(at);
    const isShared = isTold && !isDuring(['freeze Redis'], at, at) && !hasLostRedis(at);
    for (const { row, version } of rows)
      (writesOf.get(row) ?? writesOf.set(row, []).get(row)).push({
        row,
        version,
        by,
        at,
        isTold,
        isShared,
      });
  }
  const isOwed = ({ at, by, isTold, isShared }, read) =>
    at + (isShared || (isTold && by === read.by) ? 0 : MAX_LAG) < read.at;

  const stale = ofType('read').flatMap((read) =>
    Object.entries(read.rows).flatMap(([row, version]) => {
      const missed = writesOf.get(row)?.find((one) => one.version > version && isOwed(one, read));
      return missed ? [{ by: read.by, at: read.at, isHit: read.isHit, version, missed }] : [];
    }),
  );

  return {
    'stale reads': stale,
    'writes that failed because of us': ofType('failed write').filter(
      (write) => !isConnectionError(write) || !isDuring(CUTS, write.began, write.at),
    ),
    'samples with too many connections': ofType('connections').filter(
      ({ count }) => count > MAX_CONNECTIONS,
    ),
    'times that hits did not come back': ofType('no hits'),
    'unexpected errors': ofType('error'),
  };
}
