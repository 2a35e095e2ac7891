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

  const writesOf = new Map();
  for (const { rows, by, at } of ofType('write'))
    for (const { row, version } of rows)
      (writesOf.get(row) ?? writesOf.set(row, []).get(row)).push({ row, version, by, at });

  // On a busy machine, a call to Redis can time out with no fault.
  const l2Errors = ofType('l2Error');
  const hasLostRedis = ({ at }) =>
    l2Errors.some((error) => error.at <= at + 100 && at - error.at < AFTERMATH);

  /** A commit through the driver counts at once: on its own node, and on the other while Redis answers. */
  const isOwed = (write, read) => {
    // With no trigger, the driver is not told of it.
    if (
      faults.some(
        ({ kind, from, to }) =>
          kind === 'remove and install' && from < write.at && write.at < to + 500,
      )
    )
      return write.at + MAX_LAG < read.at;
    const isShared =
      write.by !== 'outside' &&
      !isDuring(['freeze Redis'], write.at, write.at) &&
      !hasLostRedis(write);
    return write.at + (write.by === read.by || isShared ? 0 : MAX_LAG) < read.at;
  };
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
