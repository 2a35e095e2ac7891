import { Kind, NO_BYTES, NO_POSITION } from '../../protocol/entry-record.js';
import type {
  Claim,
  EntryStore,
  Invalidation,
  KeyState,
  LeaseGrant,
  LogPosition,
  NewEntry,
  Renewal,
  Stamps,
  StoreCall,
} from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import type { Batcher } from './batcher.js';
import type { RedisNames } from './names.js';
import { isYes, keyStateOf } from './results.js';
import { scanAll, scanServer } from './scan.js';
import type { RedisClient } from './transport/client.js';

export function encodeTags(tags: readonly string[]): Buffer {
  return tags.length > 0 ? Buffer.from(JSON.stringify(tags)) : NO_BYTES;
}

const kindOf = ({ count }: NewEntry): number => (count === undefined ? Kind.bytes : Kind.count);

/** With no position given, the script takes the log's own. */
function numbersOf(entry: NewEntry, { generation, epoch }: LogPosition = NO_POSITION): number[] {
  const { count, version, freshFor, keepFor } = entry;
  return [kindOf(entry), version, freshFor, keepFor, count ?? 0, generation, epoch];
}

export class RedisEntries implements EntryStore, Stamps {
  private readonly prefix: string;

  constructor(
    private readonly client: RedisClient,
    private readonly batcher: Batcher,
    names: RedisNames,
  ) {
    this.prefix = names.entryPrefix;
  }

  read(key: string, call: StoreCall): Promise<KeyState> {
    return this.batcher.lookUp(this.prefix + key, 0, call);
  }

  claim(key: string, claim: Claim, call: StoreCall): Promise<KeyState> {
    const { batcher } = this;
    const { token, unusableVersion, takeOverFrom } = claim;
    if (unusableVersion === 0 && takeOverFrom === 0 && !claim.expectsRecord)
      return batcher.lookUp(this.prefix + key, token, call);
    const numbers = [token, unusableVersion, takeOverFrom];
    return batcher.send(
      'claim',
      this.prefix + key,
      numbers,
      call,
      keyStateOf,
      batcher.returnAddress,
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
    const { token, ticket, logPosition, foundNothing } = grant;
    const { count, version, freshFor, keepFor } = entry;
    // prettier-ignore
    const numbers = [
      token, ticket, kindOf(entry), version, freshFor, keepFor, count ?? 0,
      logPosition.generation, logPosition.epoch, foundNothing ? 1 : 0,
    ];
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

  touch(key: string, { version, freshFor, keepFor }: Renewal, call: StoreCall): Promise<boolean> {
    return this.batcher.send('touch', this.prefix + key, [version, freshFor, keepFor], call, isYes);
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

  purge(generation: number, cursor: unknown, call: StoreCall): Promise<unknown> {
    return scanAll(this.client, this.prefix, cursor, (key) => this.purgeKey(key, generation, call));
  }

  restamp(
    key: string,
    version: number,
    from: LogPosition,
    to: LogPosition,
    call: StoreCall,
  ): Promise<void> {
    const numbers = [version, from.generation, from.epoch, to.generation, to.epoch];
    return this.batcher.send('restamp', this.prefix + key, numbers, call, ignore);
  }

  discard(key: string, version: number, call: StoreCall): Promise<void> {
    return this.batcher.send('discard', this.prefix + key, [version], call, ignore);
  }

  /** `name` is a whole key, as `scan` gives it. */
  purgeKey(name: string, generation: number, call: StoreCall): Promise<void> {
    return this.batcher.send('purge', name, [generation], call, ignore);
  }

  /** Visits some of one server's entries. Returns where to go on, or undefined at the end. */
  scan(address: string, cursor: unknown, visit: (name: string) => Promise<void>): Promise<unknown> {
    return scanServer(this.client, address, this.prefix, cursor, visit);
  }
}
