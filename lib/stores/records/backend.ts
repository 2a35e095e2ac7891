import type { Backplane } from '../../protocol/backplane.js';
import { StoreRefusal } from '../../protocol/ports.js';
import type { Clock } from '../../support/clock.js';

export interface StoredRecord {
  readonly data: Uint8Array;
  /** Changes with every write, and never repeats for an id. */
  readonly revision: unknown;
}

export function bytesOf({ data }: StoredRecord): Buffer {
  return Buffer.from(data.buffer, data.byteOffset, data.length);
}

export interface NewRecord {
  readonly data: Uint8Array;
  /** By `now()`. The backend may remove the record at any time after it. `Infinity`: never. */
  readonly expiresAt: number;
}

/** The three operations on which entries, tags, limits and locks are built. */
export interface RecordBackend {
  /** Milliseconds since 1970, by a clock that all nodes share. Called only after a `get`. */
  now(): number;
  /** An id is made of hex digits, lower-case letters and dots, and has 100 characters at most. */
  get(id: string): Promise<StoredRecord | undefined>;
  /**
   * Compare-and-swap. Writes `record`, or removes the id if that is undefined, provided that the
   * id is still at `revision`; an undefined revision means absent. False if it is not.
   */
  swap(id: string, revision: unknown, record: NewRecord | undefined): Promise<boolean>;
  /** The ids that start with `prefix`, which ends in a dot. */
  list(prefix: string): AsyncIterable<string> | Iterable<string>;
  /** Frees the backend's connections. */
  close?(): void | Promise<void>;
  /** Used unless the module's `backplane` option says otherwise. */
  readonly backplane?: Backplane;
}

export interface RecordStoreDefinition {
  /** Names the backend in log lines. Leave credentials out. Required. */
  readonly name: string;
  /** Connects one node, without waiting. Calls made meanwhile should wait or reject. Required. */
  open(context: { readonly clock: Clock }): RecordBackend;
}

/** A refusal that removing other records can cure. */
export class StoreFullError extends StoreRefusal {
  /** The backend's own code for it, such as `ENOSPC`. */
  get code(): unknown {
    return (this.cause as { code?: unknown } | undefined)?.code;
  }
}
