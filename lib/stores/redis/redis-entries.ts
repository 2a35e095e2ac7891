import { ignore } from '../../support/errors.js';
import {
  decodeRecord,
  Kind,
  NO_BYTES,
  NO_POSITION,
  toReading,
} from '../../protocol/entry-record.js';
import type {
  Claim,
  EntryStore,
  Invalidation,
  LogPosition,
  NewEntry,
  Permit,
  Reading,
  StoreCall,
} from '../../protocol/ports.js';
import type { Result } from './batch.js';
import type { Batcher } from './batcher.js';
import type { RedisClient } from './client.js';
import type { RedisNames } from './names.js';

const SCAN_COUNT = 1000;

export const isYes = ({ start, end }: Result): boolean => end > start;

export function encodeTags(tags: readonly string[]): Buffer {
  return tags.length > 0 ? Buffer.from(JSON.stringify(tags)) : NO_BYTES;
}

function readingOf({ bytes, view, start, end, now, damaged, position }: Result): Reading {
  return toReading(decodeRecord(bytes, start, end, view), now, damaged, position);
}

/** With no stamp, the script takes the log's own position. */
function numbersOf(entry: NewEntry, { generation, epoch }: LogPosition = NO_POSITION): number[] {
  const { count, version, freshFor, keepFor } = entry;
  const kind = count === undefined ? Kind.bytes : Kind.count;
  return [kind, version, freshFor, keepFor, count ?? 0, generation, epoch];
}

export class RedisEntries implements EntryStore {
  private readonly prefix: string;

  constructor(
    private readonly client: RedisClient,
    private readonly batcher: Batcher,
    private readonly names: RedisNames,
  ) {
    this.prefix = names.entryPrefix;
  }

  read(key: string, call: StoreCall): Promise<Reading> {
    return this.batcher.send('read', this.prefix + key, [], call, readingOf);
  }

  claim(key: string, { token, reject, steal }: Claim, call: StoreCall): Promise<Reading> {
    return this.batcher.send('claim', this.prefix + key, [token, reject, steal], call, readingOf);
  }

  renew(key: string, { token, ticket }: Permit, call: StoreCall): Promise<boolean> {
    return this.batcher.send('renew', this.prefix + key, [token, ticket], call, isYes);
  }

  release(key: string, token: number, keepTicket: boolean, call: StoreCall): Promise<void> {
    return this.batcher.send(
      'release',
      this.prefix + key,
      [token, Number(keepTicket)],
      call,
      ignore,
    );
  }

  fill(
    key: string,
    entry: NewEntry,
    permit: Permit,
    tags: readonly string[],
    call: StoreCall,
  ): Promise<boolean> {
    const numbers = [permit.token, permit.ticket, ...numbersOf(entry, permit.stamp)];
    return this.batcher.send(
      'fill',
      this.prefix + key,
      numbers,
      call,
      isYes,
      encodeTags(tags),
      entry.body,
    );
  }

  write(key: string, entry: NewEntry, call: StoreCall, stamp?: LogPosition): Promise<void> {
    return this.batcher.send(
      'write',
      this.prefix + key,
      numbersOf(entry, stamp),
      call,
      ignore,
      NO_BYTES,
      entry.body,
    );
  }

  invalidate(key: string, mode: Invalidation, call: StoreCall): Promise<void> {
    return this.batcher.send(mode, this.prefix + key, [], call, ignore);
  }

  add(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    stamp?: LogPosition,
  ): Promise<Reading> {
    const numbers = [replace, ...numbersOf(entry, stamp)];
    return this.batcher.send(
      'add',
      this.prefix + key,
      numbers,
      call,
      readingOf,
      NO_BYTES,
      entry.body,
    );
  }

  increment(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    stamp?: LogPosition,
  ): Promise<Reading> {
    const numbers = [replace, ...numbersOf(entry, stamp)];
    return this.batcher.send(
      'increment',
      this.prefix + key,
      numbers,
      call,
      readingOf,
      NO_BYTES,
      entry.body,
    );
  }

  pull(key: string, call: StoreCall): Promise<Reading> {
    return this.batcher.send('pull', this.prefix + key, [], call, readingOf);
  }

  async purge(generation: number, cursor: unknown, call: StoreCall): Promise<unknown> {
    const [server, from] = (cursor as [number, string] | undefined) ?? [0, '0'];
    const primaries = this.client.primaries();
    if (server >= primaries.length) return undefined;
    const [next, keys] = await primaries[server].scan(
      from,
      'MATCH',
      this.names.entryPattern,
      'COUNT',
      SCAN_COUNT,
    );
    await Promise.all(
      keys.map((key) => this.batcher.send('purge', key, [generation], call, ignore)),
    );
    return next === '0' ? [server + 1, next] : [server, next];
  }
}
