import { hostname } from 'node:os';
import type { LockReading } from '../protocol/ports.js';
import type { HeldToken } from '../protocol/node-report.js';
import type { Fleet } from '../remote/fleet.js';
import { checkKey } from '../support/checks.js';
import type { LockParts } from './held-lock.js';
import { queueName, type WaiterQueues } from './waiter-queues.js';

/** One holder of a lock. */
export interface LockHolder {
  /** When it got the lock. Undefined if that is not known. */
  since: Date | undefined;
  /** The milliseconds until its lease ends, unless that is extended. */
  timeLeft: number;
  /** The name of its machine. Undefined if that is not known. */
  host: string | undefined;
  /** The id of its process. Undefined if that is not known. */
  pid: number | undefined;
}

/** A lock that is held or waited for. */
export interface LockInfo {
  key: string;
  permits: number;
  /** How many callers wait for it. Of each other node's, 50 at most are counted. */
  waiting: number;
  holders: LockHolder[];
}

type KnownHolder = HeldToken & Pick<LockHolder, 'host' | 'pid'>;

/** Says who holds locks. A lock's record has only its holders' tokens, and each node knows its own. @internal */
export class LockListing {
  constructor(
    private readonly parts: LockParts,
    private readonly queues: WaiterQueues,
    private readonly fleet: Fleet | undefined,
  ) {}

  heldHere(): HeldToken[] {
    const { clock } = this.parts.node;
    const origin = clock.wallTime() - clock.now();
    return Array.from(this.parts.held, ({ grant: { token, sentAt } }) => ({
      token,
      since: Math.round(origin + sentAt),
    }));
  }

  async inspect(key: string): Promise<LockInfo | undefined> {
    checkKey(key, this.parts.node.limits.maxKeyLength);
    return (await this.describe([key])).at(0);
  }

  async *list(): AsyncGenerator<LockInfo> {
    for await (const keys of this.parts.backend.keys()) yield* await this.describe(keys);
  }

  private async describe(keys: readonly string[]): Promise<LockInfo[]> {
    const readings = await Promise.all(keys.map((key) => this.parts.backend.read(key)));
    const tokens = readings.flatMap((reading) => reading?.holders.map(({ token }) => token) ?? []);
    const known = await this.identify(tokens);
    return readings.flatMap((reading, at) =>
      reading ? this.infoOf(keys[at], reading, known) : [],
    );
  }

  /** The holders by their tokens. The other nodes are asked only if this one does not have them all. */
  private async identify(tokens: readonly number[]): Promise<Map<number, KnownHolder>> {
    const known = new Map<number, KnownHolder>();
    const learn = (locks: readonly HeldToken[], host: string, pid: number): void =>
      locks.forEach((held) => known.set(held.token, { ...held, host, pid }));
    learn(this.heldHere(), hostname(), process.pid);
    const rollCall = tokens.every((token) => known.has(token)) ? undefined : this.fleet?.callRoll();
    for (const { locks, host, pid } of (await rollCall)?.reports ?? []) learn(locks, host, pid);
    return known;
  }

  private infoOf(key: string, reading: LockReading, known: Map<number, KnownHolder>): LockInfo {
    const { permits, fencingToken } = reading;
    // A fencing token is the time of its grant in microseconds, and the record has only the latest.
    const granted = permits === 1 && fencingToken > 0 ? Math.floor(fencingToken / 1000) : undefined;
    const holders = reading.holders.map(({ token, left }) => {
      const { since = granted, host, pid } = known.get(token) ?? {};
      return {
        since: since === undefined ? undefined : new Date(since),
        timeLeft: Math.ceil(left),
        host,
        pid,
      };
    });
    const waiting = reading.waiting + this.queues.unplaced(queueName(key, permits));
    return { key, permits, waiting, holders };
  }
}
