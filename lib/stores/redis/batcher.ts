import { NO_BYTES } from '../../protocol/entry-record.js';
import type { StoreCall, StoreContext } from '../../protocol/ports.js';
import { encodeFrames, Result, settle, type BatchedCall } from './batch.js';
import type { RedisClient } from './client.js';
import type { Operation } from './lua/script.js';
import type { RedisNames } from './names.js';

/** Enough to spread the cost of a command, and few enough that Redis and Node work side by side. */
const MAX_REQUESTS = 32;
const MAX_BYTES = 256 * 1024;

interface Batch {
  readonly requests: BatchedCall<unknown>[];
  bytes: number;
}

// Fake timers replace these. The socket and Redis go on in real time.
const nextTick = process.nextTick.bind(process);
const realTime = performance.now.bind(performance);

/**
 * Sends the calls of one turn of the event loop as one script call, or one for each Cluster slot.
 *
 * Each call carries a deadline by Redis's clock. A call that was held up on the way is refused
 * there, so one that has timed out here can no longer take effect.
 */
export class Batcher {
  private readonly open = new Map<number, Batch>();
  /** For each server, Redis's clock minus ours. */
  private readonly offsets = new Map<string, number>();
  /** As JSON. Empty if no notices are to be published. */
  private readonly sender: string;
  private scheduled = false;

  constructor(
    private readonly client: RedisClient,
    private readonly names: RedisNames,
    private readonly context: Pick<StoreContext, 'sender' | 'onAnnounce'>,
  ) {
    this.sender = context.onAnnounce ? JSON.stringify(context.sender) : '';
  }

  send<T>(
    operation: Operation,
    key: string,
    numbers: readonly number[],
    call: StoreCall,
    parse: (result: Result) => T,
    text: Buffer = NO_BYTES,
    body: Buffer = NO_BYTES,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      const slot = this.client.slotOf(key);
      let batch = this.open.get(slot);
      if (!batch) this.open.set(slot, (batch = { requests: [], bytes: 0 }));
      const request = { operation, key, numbers, text, body, call, parse, resolve, reject };
      batch.requests.push(request as BatchedCall<unknown>);
      batch.bytes += body.length;
      if (batch.requests.length >= MAX_REQUESTS || batch.bytes >= MAX_BYTES) {
        this.flush(slot, batch);
      } else if (!this.scheduled) {
        this.scheduled = true;
        nextTick(this.flushAll);
      }
    });
  }

  private readonly flushAll = (): void => {
    this.scheduled = false;
    for (const [slot, batch] of this.open) this.flush(slot, batch);
  };

  private flush(slot: number, { requests }: Batch): void {
    this.open.delete(slot);
    const { connecting } = this.client;
    const sent = connecting
      ? connecting.then(() => this.run(slot, requests))
      : this.run(slot, requests);
    sent.catch((error: unknown) => {
      const cause = this.client.explain(error);
      for (const request of requests) request.reject(cause);
    });
  }

  private async run(slot: number, requests: BatchedCall<unknown>[]): Promise<void> {
    const { client, names } = this;
    const server = client.serverOf(slot);
    const sentAt = realTime();
    const hasLog = !client.isCluster || requests.some(({ key }) => key === names.log);
    const keys = requests.map(({ key }) => key);
    if (hasLog) keys.unshift(names.log);
    const storeNow = sentAt + (this.offsets.get(server) ?? Infinity);
    const frames = encodeFrames(requests, hasLog, names.entryPrefixBytes, storeNow);

    const result = new Result(await client.runScript(keys, frames, names.channel, this.sender));
    // Redis read its clock between the send and now. Keep the estimate within those bounds.
    const least = result.now - realTime();
    const most = result.now - sentAt;
    this.offsets.set(server, Math.min(most, Math.max(least, this.offsets.get(server) ?? most)));
    if (result.published) this.context.onAnnounce?.();
    const failure = settle(requests, result);
    if (failure) client.reconnectIfDemoted(failure.message);
  }
}
