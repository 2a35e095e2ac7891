import {
  decodeRecord,
  emptyRecord,
  encodeRecord,
  type EntryRecord,
} from '../../protocol/entry-record.js';
import { TICKET_TTL } from '../../protocol/ports.js';
import type { Format } from './committer.js';

export const ENTRY_FORMAT: Format<EntryRecord> = {
  empty: emptyRecord,
  encode: encodeRecord,
  decode(bytes, now) {
    const record = decodeRecord(bytes);
    return record && makesSense(record, now) ? record : undefined;
  },
};

/** Such a header would give a claim neither an entry nor the lease, or outlast every invalidation. */
function makesSense(record: EntryRecord, now: number): boolean {
  const { freshUntil, keepUntil, generation, epoch, count, leaseUntil, ticket, owner } = record;
  return (
    [generation, epoch, ticket, owner].every((id) => Number.isSafeInteger(id) && id >= 0) &&
    freshUntil <= keepUntil &&
    // Far longer than a lease, in case the clock has stepped back.
    leaseUntil <= now + TICKET_TTL &&
    !Number.isNaN(count)
  );
}
