import type {
  Invalidation,
  InvalidationLog,
  LoggedChange,
  LogPage,
  LogPosition,
  StoreCall,
  TagChange,
} from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import { nextToken } from '../../support/ids.js';
import type { RecordBackend } from './backend.js';
import { Committer, type Format, type PendingChange } from './committer.js';

/** The head of the log, or a sealed page, which uses `changes` alone. */
export interface LogRecord {
  generation: number;
  epoch: number;
  floor: number;
  /** The last epoch of each sealed page, oldest first. */
  pages: number[];
  changes: TagChange[];
}

export const LOG_FORMAT: Format<LogRecord> = {
  empty: () => ({ generation: 0, epoch: 0, floor: 0, pages: [], changes: [] }),
  encode: (record) => Buffer.from(JSON.stringify(record)),
  decode(bytes) {
    try {
      const record = JSON.parse(bytes.toString()) as LogRecord;
      return isConsistent(record) ? record : undefined;
    } catch {
      return undefined;
    }
  },
};

/** With epochs out of order, a reader would go back to the start of the log for ever. */
function isConsistent({ generation, epoch, floor, pages, changes }: LogRecord): boolean {
  const isPage = generation === 0;
  const epochs = [0, floor, ...pages, ...changes.map((change) => change.epoch)];
  if (!isPage) epochs.push(epoch);
  return (
    Array.isArray(pages) &&
    generation >= 0 &&
    [generation, ...epochs].every(Number.isSafeInteger) &&
    epochs.every((one, index) => index === 0 || epochs[index - 1] <= one) &&
    changes.every(({ tag, mode }) => typeof tag === 'string' && ['delete', 'expire'].includes(mode))
  );
}

const PAGE_SIZE = 128;

/**
 * The log of tag invalidations, on records. Changes gather in a head record and are sealed into
 * pages, so that the cost of one more does not grow with their number.
 */
export class RecordLog implements InvalidationLog {
  private readonly records: Committer<LogRecord>;
  private sealing = false;

  constructor(backend: RecordBackend, prefix: string) {
    this.records = new Committer(backend, prefix, LOG_FORMAT);
  }

  position(call: StoreCall): Promise<LogPosition> {
    return this.head(call, ({ state: { generation, epoch } }) => ({ generation, epoch }));
  }

  async since(from: LogPosition, call: StoreCall): Promise<LogPage> {
    const { generation, epoch, floor, pages, changes } = await this.copyOfHead(call);
    const after = from.generation === generation ? from.epoch : 0;
    const unseen = (list: TagChange[]): TagChange[] =>
      list.filter((change) => change.epoch > after);
    const last = pages.find((end) => end > after);
    if (last === undefined)
      return { generation, epoch, floor, changes: unseen(changes), more: false };
    const page = await this.page(generation, last, call, ({ state }) => state.changes);
    // A page that is gone counts as pruned.
    return {
      generation,
      epoch: last,
      floor: page.length > 0 ? floor : last,
      changes: unseen(page),
      more: true,
    };
  }

  async supersedes(
    logPosition: LogPosition,
    tags: readonly string[],
    call: StoreCall,
  ): Promise<boolean> {
    if (tags.length === 0) return (await this.position(call)).generation !== logPosition.generation;
    for (let from = logPosition; ;) {
      const page = await this.since(from, call);
      if (page.generation !== logPosition.generation || page.floor > logPosition.epoch) return true;
      if (page.changes.some(({ tag }) => tags.includes(tag))) return true;
      if (!page.more) return false;
      from = page;
    }
  }

  async append(
    tag: string,
    mode: Invalidation,
    capacity: number,
    call: StoreCall,
  ): Promise<LoggedChange> {
    let full = false;
    const change = await this.head(call, (pending) => {
      const { state } = pending;
      const previous = state.epoch;
      state.epoch = Math.max(previous + 1, Math.floor(pending.now * 1000));
      full = state.changes.push({ epoch: state.epoch, mode, tag }) >= PAGE_SIZE;
      pending.save(Infinity);
      return { generation: state.generation, previous, epoch: state.epoch, mode, tag };
    });
    if (full && !this.sealing) {
      this.sealing = true;
      // The change is in. If sealing fails, the next one tries again.
      await this.seal(capacity, call).catch(ignore);
      this.sealing = false;
    }
    return change;
  }

  async restart(call: StoreCall): Promise<LogPosition> {
    const generation = nextToken();
    const old = await this.head(call, (pending) => {
      const { state } = pending;
      pending.state = { ...LOG_FORMAT.empty(), generation };
      pending.save(Infinity);
      return state;
    });
    await this.removePages(old.generation, old.pages, call).catch(ignore);
    return { generation, epoch: 0 };
  }

  /** Nodes that seal at once write the same pages, and the head takes them from the first. */
  private async seal(capacity: number, call: StoreCall): Promise<void> {
    const { generation, changes } = await this.copyOfHead(call);
    const ends: number[] = [];
    for (let end = PAGE_SIZE; end <= changes.length; end += PAGE_SIZE) {
      ends.push(changes[end - 1].epoch);
      await this.page(generation, changes[end - 1].epoch, call, (pending) => {
        pending.state.changes = changes.slice(end - PAGE_SIZE, end);
        pending.save(Infinity);
      });
    }
    const pruned = await this.head(call, (pending) => {
      const { state } = pending;
      if (state.generation !== generation) return ends;
      if (ends.length === 0 || state.changes[0]?.epoch !== changes[0].epoch) return [];
      state.changes.splice(0, ends.length * PAGE_SIZE);
      state.pages.push(...ends);
      const dropped = state.pages.splice(0, state.pages.length - Math.ceil(capacity / PAGE_SIZE));
      state.floor = dropped.at(-1) ?? state.floor;
      pending.save(Infinity);
      return dropped;
    });
    await this.removePages(generation, pruned, call);
  }

  private removePages(generation: number, ends: number[], call: StoreCall): Promise<unknown> {
    return Promise.all(
      ends.map((end) => this.page(generation, end, call, (pending) => pending.save(0))),
    );
  }

  private copyOfHead(call: StoreCall): Promise<LogRecord> {
    return this.head(call, ({ state }) => ({
      ...state,
      pages: [...state.pages],
      changes: [...state.changes],
    }));
  }

  private head<R>(call: StoreCall, apply: (pending: PendingChange<LogRecord>) => R): Promise<R> {
    return this.records.change(`${this.records.prefix}head`, call, (pending) => {
      if (pending.state.generation === 0) {
        pending.state = { ...LOG_FORMAT.empty(), generation: nextToken() };
        pending.save(Infinity);
      }
      return apply(pending);
    });
  }

  private page<R>(
    generation: number,
    end: number,
    call: StoreCall,
    apply: (pending: PendingChange<LogRecord>) => R,
  ): Promise<R> {
    return this.records.change(this.records.idOf(`${generation}:${end}`), call, apply);
  }
}
