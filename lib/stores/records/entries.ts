import {
  decodeRecord,
  emptyRecord,
  encodeRecord,
  Kind,
  NO_POSITION,
  toKeyState,
  type EntryRecord,
} from '../../protocol/entry-record.js';
import {
  ANY_VERSION,
  LEASE_TTL,
  TICKET_TTL,
  type Claim,
  type EntryStore,
  type Invalidation,
  type KeyState,
  type LeaseGrant,
  type LogPosition,
  type NewEntry,
  type Renewal,
  type StoreCall,
} from '../../protocol/ports.js';
import type { RecordBackend } from './backend.js';
import { Committer, type Format, type PendingChange } from './committer.js';

export const ENTRY_FORMAT: Format<EntryRecord> = {
  empty: emptyRecord,
  encode: encodeRecord,
  decode(bytes, now) {
    const record = decodeRecord(bytes);
    return record && isConsistent(record, now) ? record : undefined;
  },
};

/** Such a header would give a claim neither an entry nor the lease, or outlast every invalidation. */
function isConsistent(record: EntryRecord, now: number): boolean {
  const { freshUntil, keepUntil, generation, epoch, count, leaseUntil, ticket, owner } = record;
  return (
    [generation, epoch, ticket, owner].every((id) => Number.isSafeInteger(id) && id >= 0) &&
    freshUntil <= keepUntil &&
    // Far longer than a lease, in case the clock has stepped back.
    leaseUntil <= now + TICKET_TTL &&
    !Number.isNaN(count)
  );
}

type EntryChange = PendingChange<EntryRecord>;

/** Entries and leases on records. `redis/lua/entries.ts` has the same rules for Redis. */
export class RecordEntries implements EntryStore {
  private readonly records: Committer<EntryRecord>;

  constructor(backend: RecordBackend, prefix: string) {
    this.records = new Committer(backend, prefix, ENTRY_FORMAT);
  }

  read(key: string, call: StoreCall): Promise<KeyState> {
    return this.change(key, call, keyStateOf);
  }

  claim(
    key: string,
    { token, unusableVersion, takeOverFrom }: Claim,
    call: StoreCall,
  ): Promise<KeyState> {
    return this.change(key, call, (pending) => {
      const { state, now } = pending;
      const usable =
        isFresh(pending) && unusableVersion !== ANY_VERSION && unusableVersion !== state.version;
      // No lease is made to last that long.
      const isLive = state.leaseUntil > now && state.leaseUntil <= now + TICKET_TTL;
      const leased = isLive && state.owner !== takeOverFrom;
      if (!usable && !leased) {
        state.ticket ||= token;
        state.owner = token;
        state.leaseUntil = now + LEASE_TTL;
        save(pending);
      }
      return keyStateOf(pending);
    });
  }

  renew(key: string, { token, ticket }: LeaseGrant, call: StoreCall): Promise<boolean> {
    return this.change(key, call, (pending) => {
      const { state } = pending;
      if (state.ticket !== ticket) return false;
      if (state.owner === token) state.leaseUntil = pending.now + LEASE_TTL;
      save(pending);
      return true;
    });
  }

  release(key: string, token: number, keepTicket: boolean, call: StoreCall): Promise<void> {
    return this.change(key, call, (pending) => release(pending, token, keepTicket));
  }

  fill(
    key: string,
    entry: NewEntry,
    grant: LeaseGrant,
    _tags: unknown,
    call: StoreCall,
  ): Promise<boolean> {
    return this.change(key, call, (pending) => {
      // G2: a write to the key has erased the ticket. `SplitLogEntries` minds tags and clears.
      if (pending.state.ticket !== grant.ticket) return false;
      store(pending, entry, grant.logPosition);
      return true;
    });
  }

  write(key: string, entry: NewEntry, call: StoreCall, logPosition: LogPosition): Promise<void> {
    return this.change(key, call, (pending) => store(pending, entry, logPosition));
  }

  invalidate(key: string, mode: Invalidation, call: StoreCall): Promise<void> {
    return this.change(key, call, (pending) => {
      const { state } = pending;
      if (mode === 'delete') return remove(pending);
      pending.mayRemove = true;
      state.freshUntil = Math.min(state.freshUntil, pending.now);
      state.ticket = state.owner = state.leaseUntil = 0;
      save(pending);
    });
  }

  touch(key: string, { version, freshFor, keepFor }: Renewal, call: StoreCall): Promise<boolean> {
    return this.change(key, call, (pending) => {
      const { state, now } = pending;
      if (!isFresh(pending) || state.version !== version) return false;
      state.freshUntil = now + freshFor;
      state.keepUntil = now + keepFor;
      state.ticket = state.owner = state.leaseUntil = 0;
      save(pending);
      return true;
    });
  }

  add(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    logPosition: LogPosition,
  ): Promise<KeyState> {
    return this.change(key, call, (pending) => {
      if (!isFresh(pending) || pending.state.version === replace)
        store(pending, entry, logPosition);
      return keyStateOf(pending);
    });
  }

  increment(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    logPosition: LogPosition,
  ): Promise<KeyState> {
    return this.change(key, call, (pending) => {
      const { state } = pending;
      if (!isFresh(pending) || state.version === replace) {
        store(pending, entry, logPosition);
      } else if (state.kind === Kind.count) {
        state.count += entry.count!;
        state.ticket = state.owner = state.leaseUntil = 0;
        save(pending);
      }
      return keyStateOf(pending);
    });
  }

  pull(key: string, call: StoreCall): Promise<KeyState> {
    return this.change(key, call, (pending) => {
      const held = keyStateOf(pending);
      remove(pending);
      return held;
    });
  }

  purge(generation: number, cursor: unknown, call: StoreCall): Promise<unknown> {
    return this.records.changeSome(cursor, call, (pending) => {
      const { state } = pending;
      if (state.kind === Kind.none || state.generation === generation) return;
      const { ticket, owner, leaseUntil } = state;
      pending.mayRemove = true;
      pending.state = { ...emptyRecord(), ticket, owner, leaseUntil };
      save(pending);
    });
  }

  private change<R>(key: string, call: StoreCall, apply: (pending: EntryChange) => R): Promise<R> {
    return this.records.change(this.records.idOf(key), call, apply);
  }
}

function keyStateOf({ state, now, damaged }: EntryChange): KeyState {
  return toKeyState(state, now, damaged, NO_POSITION);
}

function isFresh({ state, now }: EntryChange): boolean {
  return state.kind !== Kind.none && state.freshUntil > now;
}

function save(pending: EntryChange): void {
  const { keepUntil, ticket } = pending.state;
  pending.save(Math.max(keepUntil, ticket === 0 ? 0 : pending.now + TICKET_TTL));
}

function remove(pending: EntryChange): void {
  pending.state = emptyRecord();
  save(pending);
}

function release(pending: EntryChange, token: number, keepTicket: boolean): void {
  const { state } = pending;
  if (state.owner !== token) return;
  pending.mayRemove = state.kind === Kind.none;
  state.owner = state.leaseUntil = 0;
  // A ticket made by another load's claim may still be of use to that load.
  if (!keepTicket && state.ticket === token) state.ticket = 0;
  save(pending);
}

/** Like every other write, it leaves the record with no ticket (G2). */
function store(pending: EntryChange, entry: NewEntry, { generation, epoch }: LogPosition): void {
  pending.state = {
    ...emptyRecord(),
    kind: entry.count === undefined ? Kind.bytes : Kind.count,
    version: entry.version,
    freshUntil: pending.now + entry.freshFor,
    keepUntil: pending.now + entry.keepFor,
    generation,
    epoch,
    count: entry.count ?? 0,
    body: entry.body,
  };
  save(pending);
}
