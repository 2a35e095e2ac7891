import { Kind, NO_BYTES, NO_POSITION } from '../../protocol/entry-record.js';
import type { EntryStore, LogPosition, NewEntry, Stamps } from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import type { Batcher } from './batcher.js';
import type { Fields } from './lua/operations.js';
import { isYes, keyStateOf } from './results.js';
import { scanAll } from './scan.js';
import type { RedisClient } from './transport/client.js';

export function encodeTags(tags: readonly string[]): Buffer {
  return tags.length > 0 ? Buffer.from(JSON.stringify(tags)) : NO_BYTES;
}

/** With no position given, the script takes the log's own. `replace` is for `add` and `increment`. */
function fieldsOf(
  { count, version, freshFor, keepFor }: NewEntry,
  { generation, epoch }: LogPosition = NO_POSITION,
  replace = 0,
): Fields<'add'> {
  const kind = count === undefined ? Kind.bytes : Kind.count;
  return { kind, version, freshFor, keepFor, count: count ?? 0, generation, epoch, replace };
}

export function redisEntries(
  client: RedisClient,
  batcher: Batcher,
  prefix: string,
): EntryStore & Stamps {
  const deciding =
    (operation: 'add' | 'increment'): EntryStore['add'] =>
    (key, entry, replace, call, stamp) => {
      const fields = fieldsOf(entry, stamp, replace);
      return batcher.send(operation, prefix + key, fields, call, keyStateOf, NO_BYTES, entry.body);
    };
  return {
    read: (key, call) => batcher.lookUp(prefix + key, 0, call),
    claim: (key, claim, call) =>
      claim.unusableVersion === 0 && claim.takeOverFrom === 0 && !claim.expectsRecord
        ? batcher.lookUp(prefix + key, claim.token, call)
        : batcher.send('claim', prefix + key, claim, call, keyStateOf, batcher.returnAddress),
    renew: (key, grant, call) => batcher.send('renew', prefix + key, grant, call, isYes),
    release: (key, token, keepTicket, call) =>
      batcher.send('release', prefix + key, { token, keepTicket }, call, ignore),
    fill(key, entry, { token, ticket, logPosition, foundNothing = false }, tags, call) {
      const fields = Object.assign(fieldsOf(entry, logPosition), { token, ticket, foundNothing });
      return batcher.send('fill', prefix + key, fields, call, isYes, encodeTags(tags), entry.body);
    },
    write: (key, entry, call, stamp) =>
      batcher.send(
        'write',
        prefix + key,
        fieldsOf(entry, stamp),
        call,
        ignore,
        NO_BYTES,
        entry.body,
      ),
    invalidate: (key, mode, call) => batcher.send(mode, prefix + key, {}, call, ignore),
    touch: (key, renewal, call) => batcher.send('touch', prefix + key, renewal, call, isYes),
    add: deciding('add'),
    increment: deciding('increment'),
    pull: (key, call) => batcher.send('pull', prefix + key, {}, call, keyStateOf),
    purge: (generation, cursor, call) =>
      scanAll(client, prefix, cursor, (name) =>
        batcher.send('purge', name, { generation }, call, ignore),
      ),
    restamp(key, version, from, to, call) {
      const fields = { version, fromGeneration: from.generation, fromEpoch: from.epoch, ...to };
      return batcher.send('restamp', prefix + key, fields, call, ignore);
    },
    discard: (key, version, call) =>
      batcher.send('discard', prefix + key, { version }, call, ignore),
  };
}
