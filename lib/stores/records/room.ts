import { decodeRecord, Kind } from '../../protocol/entry-record.js';
import { ignore } from '../../support/errors.js';
import { bytesOf, StoreFullError, type RecordBackend, type StoredRecord } from './backend.js';

const SAMPLE = 32;
const EVICTIONS = 4;
/** Bounds the search in a store that is full of other things. */
const MAX_VISITS = 1000;

/**
 * For writes that must go through when the store is full: entries are evicted until there is room.
 * With `'changes'`, a new record is still refused.
 */
export function makingRoom(
  backend: RecordBackend,
  entryPrefix: string,
  writes: 'all' | 'changes',
): RecordBackend {
  return {
    now: () => backend.now(),
    async get(id) {
      const stored = await backend.get(id);
      return stored && { data: stored.data, revision: stored };
    },
    list: (prefix) => backend.list(prefix),
    async swap(id, revision, record) {
      const old = revision as StoredRecord | undefined;
      try {
        return await backend.swap(id, old?.revision, record);
      } catch (error) {
        if (!(error instanceof StoreFullError) || !record || (!old && writes === 'changes'))
          throw error;
        // At an account's limit, NATS 2.9 drops the old record too. Elsewhere this swap fails.
        if (old) await backend.swap(id, undefined, { ...record, data: old.data }).catch(ignore);
        if (!(await evict(backend, entryPrefix))) throw error;
        // As after a conflict, the committer tries again unless the call has timed out.
        return false;
      }
    },
  };
}

/** Removes the entries of a sample that end soonest. False if it found none. */
async function evict(backend: RecordBackend, prefix: string): Promise<boolean> {
  const sample: { id: string; revision: unknown; keepUntil: number }[] = [];
  let visits = 0;
  for await (const id of backend.list(prefix)) {
    const stored = await backend.get(id);
    const record = stored && decodeRecord(bytesOf(stored));
    // A counter cannot be loaded again.
    if (record?.kind === Kind.bytes)
      sample.push({ id, revision: stored!.revision, keepUntil: record.keepUntil });
    if (sample.length === SAMPLE || ++visits === MAX_VISITS) break;
  }
  sample.sort((a, b) => a.keepUntil - b.keepUntil);
  await Promise.all(
    sample.slice(0, EVICTIONS).map(({ id, revision }) => backend.swap(id, revision, undefined)),
  );
  return sample.length > 0;
}
