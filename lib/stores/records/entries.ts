import {
  decodeRecord,
  emptyRecord,
  encodeRecord,
  Kind,
  NO_POSITION,
  toReading,
  type EntryRecord,
} from '../../protocol/entry-record.js';
import {
  ANY_VERSION,
  LEASE_TTL,
  TICKET_TTL,
  type Claim,
  type EntryStore,
  type Invalidation,
  type LogPosition,
  type NewEntry,
  type Permit,
  type Reading,
  type StoreCall,
} from '../../protocol/ports.js';
import type { RecordBackend } from './backend.js';
import { Committer, type Draft } from './committer.js';

type EntryDraft = Draft<EntryRecord>;

const PURGE_STEP = 50;

/** Entries and leases on records. `redis/lua/entries.ts` has the same rules for Redis. */
export class RecordEntries implements EntryStore {
  private readonly records: Committer<EntryRecord>;

  constructor(
    private readonly backend: RecordBackend,
    prefix: string,
  ) {
    const format = { empty: emptyRecord, decode: decodeRecord, encode: encodeRecord };
    this.records = new Committer(backend, prefix, format);
  }

  read(key: string, call: StoreCall): Promise<Reading> {
    return this.change(key, call, readingOf);
  }

  claim(key: string, { token, reject, steal }: Claim, call: StoreCall): Promise<Reading> {
    return this.change(key, call, (draft) => {
      const { state, now } = draft;
      const usable = isFresh(draft) && reject !== ANY_VERSION && reject !== state.version;
      const leased = state.leaseUntil > now && state.owner !== steal;
      if (!usable && !leased) {
        state.ticket ||= token;
        state.owner = token;
        state.leaseUntil = now + LEASE_TTL;
        save(draft);
      }
      return readingOf(draft);
    });
  }

  renew(key: string, { token, ticket }: Permit, call: StoreCall): Promise<boolean> {
    return this.change(key, call, (draft) => {
      const { state } = draft;
      if (state.ticket !== ticket) return false;
      if (state.owner === token) state.leaseUntil = draft.now + LEASE_TTL;
      save(draft);
      return true;
    });
  }

  release(key: string, token: number, keepTicket: boolean, call: StoreCall): Promise<void> {
    return this.change(key, call, (draft) => release(draft, token, keepTicket));
  }

  fill(
    key: string,
    entry: NewEntry,
    permit: Permit,
    _tags: unknown,
    call: StoreCall,
  ): Promise<boolean> {
    return this.change(key, call, (draft) => {
      if (draft.state.ticket !== permit.ticket) return false;
      store(draft, entry, permit.stamp);
      return true;
    });
  }

  write(key: string, entry: NewEntry, call: StoreCall, stamp: LogPosition): Promise<void> {
    return this.change(key, call, (draft) => store(draft, entry, stamp));
  }

  invalidate(key: string, mode: Invalidation, call: StoreCall): Promise<void> {
    return this.change(key, call, (draft) => {
      const { state } = draft;
      if (mode === 'delete') return remove(draft);
      state.freshUntil = Math.min(state.freshUntil, draft.now);
      state.ticket = state.owner = state.leaseUntil = 0;
      save(draft);
    });
  }

  add(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    stamp: LogPosition,
  ): Promise<Reading> {
    return this.change(key, call, (draft) => {
      if (!isFresh(draft) || draft.state.version === replace) store(draft, entry, stamp);
      return readingOf(draft);
    });
  }

  increment(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    stamp: LogPosition,
  ): Promise<Reading> {
    return this.change(key, call, (draft) => {
      const { state } = draft;
      if (!isFresh(draft) || state.version === replace) {
        store(draft, entry, stamp);
      } else if (state.kind === Kind.count) {
        state.count += entry.count!;
        state.ticket = state.owner = state.leaseUntil = 0;
        save(draft);
      }
      return readingOf(draft);
    });
  }

  pull(key: string, call: StoreCall): Promise<Reading> {
    return this.change(key, call, (draft) => {
      const reading = readingOf(draft);
      remove(draft);
      return reading;
    });
  }

  async purge(generation: number, cursor: unknown, call: StoreCall): Promise<unknown> {
    const ids = (cursor as AsyncIterator<string> | undefined) ?? this.listIds();
    const batch: string[] = [];
    while (batch.length < PURGE_STEP) {
      const next = await ids.next();
      if (next.done) break;
      batch.push(next.value);
    }
    const purgeOne = (draft: EntryDraft): void => {
      const { state } = draft;
      if (state.kind === Kind.none || state.generation === generation) return;
      const { ticket, owner, leaseUntil } = state;
      draft.state = { ...emptyRecord(), ticket, owner, leaseUntil };
      save(draft);
    };
    await Promise.all(batch.map((id) => this.records.change(id, call, purgeOne)));
    return batch.length === PURGE_STEP ? ids : undefined;
  }

  private async *listIds(): AsyncIterator<string> {
    yield* this.backend.list(this.records.prefix);
  }

  private change<R>(key: string, call: StoreCall, apply: (draft: EntryDraft) => R): Promise<R> {
    return this.records.change(this.records.idOf(key), call, apply);
  }
}

function readingOf({ state, now, damaged }: EntryDraft): Reading {
  return toReading(state, now, damaged, NO_POSITION);
}

function isFresh({ state, now }: EntryDraft): boolean {
  return state.kind !== Kind.none && state.freshUntil > now;
}

function save(draft: EntryDraft): void {
  const { keepUntil, ticket } = draft.state;
  draft.save(Math.max(keepUntil, ticket === 0 ? 0 : draft.now + TICKET_TTL));
}

function remove(draft: EntryDraft): void {
  draft.state = emptyRecord();
  save(draft);
}

function release(draft: EntryDraft, token: number, keepTicket: boolean): void {
  const { state } = draft;
  if (state.owner !== token) return;
  state.owner = state.leaseUntil = 0;
  // A ticket made by another load's claim may still be of use to that load.
  if (!keepTicket && state.ticket === token) state.ticket = 0;
  save(draft);
}

function store(draft: EntryDraft, entry: NewEntry, { generation, epoch }: LogPosition): void {
  draft.state = {
    ...emptyRecord(),
    kind: entry.count === undefined ? Kind.bytes : Kind.count,
    version: entry.version,
    freshUntil: draft.now + entry.freshFor,
    keepUntil: draft.now + entry.keepFor,
    generation,
    epoch,
    count: entry.count ?? 0,
    body: entry.body,
  };
  save(draft);
}
