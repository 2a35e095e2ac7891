import type { KeyState, LogPosition } from './ports.js';

/**
 * What every store keeps under an entry's key: the entry, the lease on it, or both.
 * Times are by the store's clock. docs/stored-format.md has the layout.
 */
export interface EntryRecord {
  kind: number;
  version: number;
  freshUntil: number;
  keepUntil: number;
  generation: number;
  epoch: number;
  count: number;
  leaseUntil: number;
  ticket: number;
  owner: number;
  body: Buffer;
}

/** The first byte of every record. It never starts UTF-8 text or MessagePack. */
export const MAGIC = 0xc1;
export const HEADER_SIZE = 70;
/** Where a record's fields start. A stamp is a generation and an epoch, and a lease is its end, a ticket and an owner. */
export const FIELD_AT = {
  kind: 1,
  version: 2,
  fresh: 6,
  keep: 14,
  stamp: 22,
  count: 38,
  lease: 46,
} as const;
/** Where an entry's labels start in its record. Their length is the u32 before them. */
export const LABELS_AT = 92;
export const Kind = { none: 0, bytes: 1, count: 2 } as const;
export const NO_BYTES = Buffer.alloc(0);
export const NO_POSITION: LogPosition = { generation: 0, epoch: 0 };

export function emptyRecord(): EntryRecord {
  // prettier-ignore
  return {
    kind: Kind.none, version: 0, freshUntil: 0, keepUntil: 0, generation: 0, epoch: 0, count: 0,
    leaseUntil: 0, ticket: 0, owner: 0, body: NO_BYTES,
  };
}

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Undefined if the bytes are not a record. The records of one reply can share a `view`. */
export function decodeRecord(
  bytes: Buffer,
  start = 0,
  end = bytes.length,
  view = viewOf(bytes),
): EntryRecord | undefined {
  if (end - start < HEADER_SIZE || bytes[start] !== MAGIC) return undefined;
  const record = {
    kind: bytes[start + FIELD_AT.kind],
    version: view.getUint32(start + FIELD_AT.version),
    freshUntil: view.getFloat64(start + FIELD_AT.fresh),
    keepUntil: view.getFloat64(start + FIELD_AT.keep),
    generation: view.getFloat64(start + FIELD_AT.stamp),
    epoch: view.getFloat64(start + FIELD_AT.stamp + 8),
    count: view.getFloat64(start + FIELD_AT.count),
    leaseUntil: view.getFloat64(start + FIELD_AT.lease),
    ticket: view.getFloat64(start + FIELD_AT.lease + 8),
    owner: view.getFloat64(start + FIELD_AT.lease + 16),
    body: bytes.subarray(start + HEADER_SIZE, end),
  };
  return isSound(record) ? record : undefined;
}

const isWhole = (number: number): boolean => number >= 0 && Number.isSafeInteger(number);

/** A header that contradicts itself could keep a claim from ever ending. Every comparison is false for NaN. */
function isSound(record: EntryRecord): boolean {
  const { kind, leaseUntil, ticket, owner } = record;
  return (
    kind <= Kind.count &&
    (kind === Kind.none || record.version > 0) &&
    record.freshUntil <= record.keepUntil &&
    !Number.isNaN(record.count) &&
    isWhole(record.generation) &&
    isWhole(record.epoch) &&
    isWhole(ticket) &&
    isWhole(owner) &&
    leaseUntil < Infinity &&
    (leaseUntil <= 0 || (ticket > 0 && owner > 0))
  );
}

export function encodeRecord(record: EntryRecord): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_SIZE + record.body.length);
  bytes[0] = MAGIC;
  bytes[FIELD_AT.kind] = record.kind;
  bytes.writeUInt32BE(record.version, FIELD_AT.version);
  bytes.writeDoubleBE(record.freshUntil, FIELD_AT.fresh);
  bytes.writeDoubleBE(record.keepUntil, FIELD_AT.keep);
  bytes.writeDoubleBE(record.generation, FIELD_AT.stamp);
  bytes.writeDoubleBE(record.epoch, FIELD_AT.stamp + 8);
  bytes.writeDoubleBE(record.count, FIELD_AT.count);
  bytes.writeDoubleBE(record.leaseUntil, FIELD_AT.lease);
  bytes.writeDoubleBE(record.ticket, FIELD_AT.lease + 8);
  bytes.writeDoubleBE(record.owner, FIELD_AT.lease + 16);
  if (record.body.length > 0) bytes.set(record.body, HEADER_SIZE);
  return bytes;
}

export function toKeyState(
  record: EntryRecord | undefined,
  now: number,
  damaged: boolean,
  position: LogPosition,
): KeyState {
  if (!record)
    return { entry: undefined, ticket: 0, owner: 0, leasedFor: 0, damaged, now, position };
  const entry =
    record.kind !== Kind.none && record.keepUntil > now
      ? {
          version: record.version,
          freshFor: record.freshUntil - now,
          keepFor: record.keepUntil - now,
          count: record.kind === Kind.count ? record.count : undefined,
          body: record.body,
          logPosition: { generation: record.generation, epoch: record.epoch },
        }
      : undefined;
  const leasedFor = Math.max(0, record.leaseUntil - now);
  const owner = leasedFor > 0 ? record.owner : 0;
  return { entry, ticket: record.ticket, owner, leasedFor, damaged, now, position };
}
