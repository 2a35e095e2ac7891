import type { InvalidationLog, LoggedChange, LogPage, TagChange } from '../../protocol/ports.js';
import { nextToken } from '../../support/ids.js';
import type { Result } from './batch.js';
import type { Batcher } from './batcher.js';
import { encodeTags } from './redis-entries.js';
import { isYes, positionOf } from './results.js';

function pageOf(result: Result): LogPage {
  const { bytes } = result;
  const changes: TagChange[] = [];
  for (let at = result.start + 32; at < result.end;) {
    const member = at + 12;
    const end = member + bytes.readUInt32BE(at + 8);
    const mode = bytes.toString('latin1', member, member + 1) === 'e' ? 'expire' : 'delete';
    changes.push({
      epoch: bytes.readDoubleBE(at),
      mode,
      tag: bytes.toString('utf8', member + 2, end),
    });
    at = end;
  }
  return { ...positionOf(result), floor: result.number(2), more: result.number(3) === 1, changes };
}

export function redisLog(batcher: Batcher, key: string): InvalidationLog {
  return {
    position: (call) => batcher.logPosition(call),
    since: ({ generation, epoch }, call, latest = 0) =>
      batcher.send('since', key, { generation, epoch, latest }, call, pageOf),
    supersedes: ({ generation, epoch }, tags, call) =>
      batcher.send('supersedes', key, { generation, epoch }, call, isYes, encodeTags(tags)),
    append(tag, mode, capacity, call) {
      const changeOf = (result: Result): LoggedChange => ({
        generation: result.number(0),
        previous: result.number(1),
        epoch: result.number(2),
        mode,
        tag,
      });
      const fields = { deletes: mode === 'delete', capacity };
      return batcher.send('append', key, fields, call, changeOf, Buffer.from(tag));
    },
    restart: (call) => batcher.send('restart', key, { generation: nextToken() }, call, positionOf),
  };
}
