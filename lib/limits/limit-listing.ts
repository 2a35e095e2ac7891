import { setImmediate } from 'node:timers/promises';
import type { HitLog } from '../protocol/hit-log.js';
import { decodeCounter, decodeHitLog } from '../protocol/number-records.js';
import type { WindowState } from '../protocol/window.js';
import type { BackplaneClient } from '../remote/backplane-client.js';
import { KeyScan } from '../remote/key-scan.js';
import type { L2Connection } from '../remote/shard-breakers.js';
import { checkNames, toText } from '../support/checks.js';
import { ignore } from '../support/errors.js';
import { endingsOf } from './counter-keys.js';
import {
  infoOf,
  parseLimitName,
  type LimitInfo,
  type LimitName,
  type UnblockOptions,
} from './limit-records.js';

/** A counter or a hit log in this process, with the name that it would have in L2. */
export interface LocalRecord {
  readonly stored: string;
  readonly state: WindowState | HitLog;
  forget(): void;
}

interface LocalLimits {
  readonly now: () => number;
  readonly records: () => Iterable<LocalRecord>;
}

interface Found {
  readonly stored: string;
  readonly info: LimitInfo;
}

type Filter = (name: LimitName) => boolean;

/** The records of this process that are looked at in one turn of the event loop. */
const STEP = 2000;

/** Finds counts and blocks without knowing their rules: in L2 when there is one, and otherwise in this process. */
export class LimitListing {
  private readonly scan: KeyScan | undefined;

  constructor(
    l2: L2Connection | undefined,
    private readonly backplane: BackplaneClient | undefined,
    private readonly local: LocalLimits,
  ) {
    this.scan = l2 && new KeyScan(l2, 'limits');
    backplane?.listen({
      onNotice: (notice) => {
        if (notice[0] !== 'turn' || notice[2] !== 'unblock') return;
        const [, , , key, name, id] = notice;
        this.forgetHere(filterFor(key, name ?? undefined, id ?? undefined)).catch(ignore);
      },
    });
  }

  async *list(): AsyncGenerator<LimitInfo> {
    const all: Filter = () => true;
    for await (const { info } of this.scan ? this.inL2(this.scan, all) : this.here(all)) yield info;
  }

  async unblock(key: string, options: UnblockOptions = {}): Promise<number> {
    checkNames(options, ['name', 'id'], 'unblock()');
    const name = options.name === undefined ? undefined : toText(options.name, 'name');
    const id = options.id === undefined ? undefined : toText(options.id, 'id');
    const filter = filterFor(toText(key, 'key'), name, id);
    const { scan } = this;
    scan?.requireInventory();
    // What a node has counted by itself during an outage would come back in the next one.
    const [forgotten] = await Promise.all([
      this.forgetHere(filter),
      this.backplane?.publish(['turn', 0, 'unblock', key, name ?? null, id ?? null]).catch(ignore),
    ]);
    if (!scan) return forgotten;
    let removed = 0;
    for await (const { stored } of this.inL2(scan, filter))
      if (await scan.call(stored, (call) => scan.requireInventory().removeLimit(stored, call)))
        removed++;
    return removed;
  }

  private async *inL2(scan: KeyScan, filter: Filter): AsyncGenerator<Found> {
    const read = async (stored: string): Promise<Found | undefined> => {
      const name = parseLimitName(stored);
      if (!name || !filter(name)) return undefined;
      const { record, now } = await scan.call(stored, (call) =>
        scan.requireInventory().readLimit(stored, call),
      );
      const state = name.algorithm === 'throttler' ? decodeHitLog(record) : decodeCounter(record);
      const info = state && infoOf(name, state, now);
      return info && { stored, info };
    };
    for await (const keys of scan.pages())
      for (const found of await Promise.all(keys.map(read))) if (found) yield found;
  }

  private async *here(filter: Filter): AsyncGenerator<{ record: LocalRecord; info: LimitInfo }> {
    let seen = 0;
    for (const record of this.local.records()) {
      const name = parseLimitName(record.stored);
      const info = name && filter(name) && infoOf(name, record.state, this.local.now());
      if (info) yield { record, info };
      if (++seen % STEP === 0) await setImmediate();
    }
  }

  private async forgetHere(filter: Filter): Promise<number> {
    let forgotten = 0;
    for await (const { record } of this.here(filter)) {
      record.forget();
      forgotten++;
    }
    return forgotten;
  }
}

/** A client such as `ip:203.0.113.9` also stands for each key that `CounterKeys.ofClient` has made of it. */
function filterFor(key: string, name: string | undefined, id: string | undefined): Filter {
  const endings = endingsOf(key);
  return (one) =>
    (one.key === key || endings.some((ending) => one.key.endsWith(ending))) &&
    (name === undefined || one.name === name) &&
    (id === undefined || one.id === id);
}
