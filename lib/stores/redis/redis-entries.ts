import {
  decodeRecord,
  Kind,
  NO_BYTES,
  NO_POSITION,
  toKeyState,
} from '../../protocol/entry-record.js';
import type {
  Claim,
  EntryStore,
  Invalidation,
  KeyState,
  LeaseGrant,
  LogPosition,
  NewEntry,
  StoreCall,
} from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import type { Result } from './batch.js';
import type { Batcher } from './batcher.js';
import type { RedisClient } from './client.js';
import type { RedisNames } from './names.js';

const SCAN_COUNT = 1000;

export const isYes = ({ start, end }: Result): boolean => end > start;

export function encodeTags(tags: readonly string[]): Buffer {
  return tags.length > 0 ? Buffer.from(JSON.stringify(tags)) : NO_BYTES;
}

function keyStateOf({ bytes, view, start, end, now, damaged, position }: Result): KeyState {
  return toKeyState(decodeRecord(bytes, start, end, view), now, damaged, position);
}

/** With no position given, the script takes the log's own. */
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

  read(key: string, call: StoreCall): Promise<KeyState> {
    return this.batcher.send('read', this.prefix + key, [], call, keyStateOf);
  }

  claim(key: string, { token, reject, takeOverFrom }: Claim, call: StoreCall): Promise<KeyState> {
    return this.batcher.send(
      'claim',
      this.prefix + key,
      [token, reject, takeOverFrom],
      call,
      keyStateOf,
    );
  }

  renew(key: string, { token, ticket }: LeaseGrant, call: StoreCall): Promise<boolean> {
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
    grant: LeaseGrant,
    tags: readonly string[],
    call: StoreCall,
  ): Promise<boolean> {
    const numbers = [grant.token, grant.ticket, ...numbersOf(entry, grant.logPosition)];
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

  write(key: string, entry: NewEntry, call: StoreCall, logPosition?: LogPosition): Promise<void> {
    return this.batcher.send(
      'write',
      this.prefix + key,
      numbersOf(entry, logPosition),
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
    logPosition?: LogPosition,
  ): Promise<KeyState> {
    const numbers = [replace, ...numbersOf(entry, logPosition)];
    return this.batcher.send(
      'add',
      this.prefix + key,
      numbers,
      call,
      keyStateOf,
      NO_BYTES,
      entry.body,
    );
  }

  increment(
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
    logPosition?: LogPosition,
  ): Promise<KeyState> {
    const numbers = [replace, ...numbersOf(entry, logPosition)];
    return this.batcher.send(
      'increment',
      this.prefix + key,
      numbers,
      call,
      keyStateOf,
      NO_BYTES,
      entry.body,
    );
  }

  pull(key: string, call: StoreCall): Promise<KeyState> {
    return this.batcher.send('pull', this.prefix + key, [], call, keyStateOf);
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
