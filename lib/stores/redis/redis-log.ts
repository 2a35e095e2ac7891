import type {
  Invalidation,
  InvalidationLog,
  LoggedChange,
  LogPage,
  LogPosition,
  StoreCall,
  TagChange,
} from '../../protocol/ports.js';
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

export class RedisLog implements InvalidationLog {
  constructor(
    private readonly batcher: Batcher,
    private readonly key: string,
  ) {}

  position(call: StoreCall): Promise<LogPosition> {
    return this.batcher.logPosition(call);
  }

  since({ generation, epoch }: LogPosition, call: StoreCall, latest = 0): Promise<LogPage> {
    return this.batcher.send('since', this.key, [generation, epoch, latest], call, pageOf);
  }

  supersedes(
    { generation, epoch }: LogPosition,
    tags: readonly string[],
    call: StoreCall,
  ): Promise<boolean> {
    return this.batcher.send(
      'supersedes',
      this.key,
      [generation, epoch],
      call,
      isYes,
      encodeTags(tags),
    );
  }

  append(
    tag: string,
    mode: Invalidation,
    capacity: number,
    call: StoreCall,
  ): Promise<LoggedChange> {
    const changeOf = (result: Result): LoggedChange => ({
      generation: result.number(0),
      previous: result.number(1),
      epoch: result.number(2),
      mode,
      tag,
    });
    const numbers = [Number(mode === 'delete'), capacity];
    return this.batcher.send('append', this.key, numbers, call, changeOf, Buffer.from(tag));
  }

  restart(call: StoreCall): Promise<LogPosition> {
    return this.batcher.send('restart', this.key, [nextToken()], call, positionOf);
  }
}
