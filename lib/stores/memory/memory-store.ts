import { Sweeper } from '../../memory/sweeper.js';
import type { Backplane, BackplaneSubscriber } from '../../protocol/backplane.js';
import type { SharedStore } from '../../protocol/ports.js';
import { checkNames, toInteger } from '../../support/checks.js';
import { steadyTime, type Clock } from '../../support/clock.js';
import { Timers } from '../../support/timers.js';
import {
  StoreFullError,
  type NewRecord,
  type RecordBackend,
  type StoredRecord,
} from '../records/backend.js';
import { MARK_AREA, recordStore, TEXT_AREA } from '../records/record-store.js';

export interface MemoryStoreOptions {
  /** The store's own clock. Default: the clock of the first app that uses the store. */
  clock?: Clock;
  /** Entries, counters and locks together. A full store refuses new ones. Default 1,000,000. */
  maxRecords?: number;
}

/** An L2 with a backplane, inside the process. One store given to two apps makes them two nodes. */
export function memoryStore(options: MemoryStoreOptions = {}): SharedStore {
  checkNames(options, ['clock', 'maxRecords'], 'memoryStore()');
  const maxRecords = toInteger(options.maxRecords ?? 1_000_000, 'maxRecords');
  const backplane = memoryBackplane();
  let records: MemoryRecords | undefined;
  return recordStore({
    name: 'memory',
    open({ clock }) {
      records ??= new MemoryRecords(steadyTime(options.clock ?? clock), maxRecords);
      return { ...records.connect(clock), backplane };
    },
  });
}

export class MemoryRecords {
  private readonly records = new Map<string, NewRecord & StoredRecord>();
  /** The ids of the marks and the texts, which take none of the room of `maxRecords`. */
  private readonly own = new Set<string>();
  private revision = 0;

  constructor(
    private readonly now: () => number,
    private readonly maxRecords: number,
  ) {}

  /** Each connection sweeps until it closes, so that an unused store holds no timer. */
  connect(clock: Clock): RecordBackend {
    const { records, now } = this;
    const timers = new Timers(clock);
    const visit = ([id, { expiresAt }]: [string, NewRecord]): boolean =>
      expiresAt <= now() && this.delete(id);
    new Sweeper({ startPass: () => records.entries(), visit }, timers, 1000, 2000).start();
    return {
      now,
      get: async (id) => records.get(id),
      swap: async (id, revision, record) => this.swap(id, revision, record),
      list: (prefix) => [...records.keys()].filter((id) => id.startsWith(prefix)),
      close: () => timers.close(),
    };
  }

  private delete(id: string): boolean {
    this.own.delete(id);
    return this.records.delete(id);
  }

  /** Marks and texts have a little room of their own, or no node could serve from its L1 once the store is full. */
  private takeRoom(id: string): boolean {
    const { records, own } = this;
    if ((id.includes(MARK_AREA) || id.includes(TEXT_AREA)) && own.size < 100) return !!own.add(id);
    return records.size - own.size < this.maxRecords;
  }

  private swap(id: string, revision: unknown, record: NewRecord | undefined): boolean {
    if (this.records.get(id)?.revision !== revision) return false;
    if (!record) {
      this.delete(id);
    } else if (revision === undefined && !this.takeRoom(id)) {
      throw new StoreFullError(`it is full at ${this.maxRecords} records; raise \`maxRecords\``);
    } else {
      this.records.set(id, { ...record, revision: ++this.revision });
    }
    return true;
  }
}

/** Turns caching off in both tiers. Limits and locks still work, within the process. */
export function nullStore(): SharedStore {
  return { name: 'null', open: () => undefined };
}

/** A backplane for nodes in one process. Give the same one to each. */
export function memoryBackplane(): Backplane {
  const subscribers = new Set<BackplaneSubscriber>();
  return {
    name: 'memory',
    open(subscriber) {
      subscribers.add(subscriber);
      return {
        async publish(message) {
          for (const other of subscribers) {
            if (other.namespace === subscriber.namespace) other.onMessage(message);
          }
        },
        echo: () => Promise.resolve(),
        close: () => void subscribers.delete(subscriber),
      };
    },
  };
}
