import { NO_BYTES } from '../../protocol/entry-record.js';
import {
  StoreRefusal,
  type KeyState,
  type LogPosition,
  type StoreCall,
} from '../../protocol/ports.js';
import type { BatchedCall, Result } from './batch.js';
import { Lookups, type PendingLookup } from './lookups.js';
import type { Fields, Operation } from './lua/operations.js';
import type { RedisNames } from './names.js';
import { keyStateOf, positionOf } from './results.js';
import { ScriptRequest, type ScriptContext } from './script-request.js';
import type { RedisClient } from './transport/client.js';
import { SAFE_SIZE } from './transport/size-limit.js';
import { WriteOrder } from './write-order.js';

/** Enough to spread the cost of a command, and few enough that Redis and Node work side by side. */
const MAX_CALLS = 32;
/** Past this, Redis should start on the values that are ready while Node encodes the next. */
const MAX_BYTES_SENT = 20 * 1024;
const MAX_BYTES_READ = 256 * 1024;

const TOO_LARGE =
  'a value as large as this one has ended a connection, so it is not sent. Raise `proto-max-bulk-len` ' +
  'and `client-query-buffer-limit` on the server, or cache less at once';

// Fake timers replace it. The socket and Redis go on in real time.
const nextTick = process.nextTick.bind(process);

/**
 * Gathers the calls of one turn of the event loop into one write to each server: a script call, and
 * plain commands for the lookups. With slots, each call is a command of its own, because a Cluster
 * refuses a command whose keys are on both sides of a slot's move.
 */
export class Batcher {
  private readonly context: ScriptContext;
  private readonly reader: Lookups;
  private calls: BatchedCall<unknown>[] = [];
  private bytes = 0;
  private lookups: PendingLookup[] = [];
  /** The calls that were made before the layout was known. */
  private early: (() => void)[] | undefined;
  private unflushed = 0;
  private position: Promise<LogPosition> | undefined;
  private askPosition: (() => void) | undefined;
  private scheduled = false;
  private ownAddress: Buffer | undefined;

  constructor(
    private readonly client: RedisClient,
    private readonly names: RedisNames,
    { announcer, onAnnounce }: Pick<ScriptContext, 'announcer' | 'onAnnounce'>,
  ) {
    this.context = {
      client,
      names,
      order: new WriteOrder(),
      onAnnounce,
      announcer,
    };
    this.reader = new Lookups(client, names.log, {
      lookUp: ({ key, token, call }) =>
        token === 0
          ? this.send('read', key, {}, call, keyStateOf)
          : this.send(
              'claim',
              key,
              { token, unusableVersion: 0, takeOverFrom: 0 },
              call,
              keyStateOf,
              this.returnAddress,
            ),
      position: (call) => this.send('position', names.log, {}, call, positionOf),
    });
    this.early = [];
    void client.opening!.then(() => {
      const early = this.early!;
      this.early = undefined;
      for (const enqueue of early) enqueue();
    });
  }

  /** What a claim leaves on another node's lease, so as to be told of the fill. */
  get returnAddress(): Buffer {
    return (this.ownAddress ??= this.context.onAnnounce
      ? Buffer.from(`${this.names.address} `)
      : NO_BYTES);
  }

  /** Runs an operation of the script. */
  send<O extends Operation, T>(
    operation: O,
    key: string,
    fields: Fields<O>,
    call: StoreCall,
    parse: (result: Result) => T,
    text: Buffer = NO_BYTES,
    body: Buffer = NO_BYTES,
  ): Promise<T> {
    if (body.length >= SAFE_SIZE && !this.client.topology.sizeLimit.admits(body.length))
      return Promise.reject(new StoreRefusal(TOO_LARGE));
    return new Promise((resolve, reject) =>
      this.addCall({ operation, key, fields, text, body, call, parse, resolve, reject }),
    );
  }

  /** Reads an entry. With a token, also takes the lease unless the entry is fresh. */
  lookUp(key: string, token: number, call: StoreCall): Promise<KeyState> {
    return new Promise((resolve, reject) => this.addLookup({ key, token, call, resolve, reject }));
  }

  /** Where the log stands. The callers of one turn share a command, which leaves after they have all asked. */
  logPosition(call: StoreCall): Promise<LogPosition> {
    if (this.early)
      return new Promise((resolve) => this.early!.push(() => resolve(this.logPosition(call))));
    this.schedule();
    return (this.position ??= new Promise((resolve) => {
      this.askPosition = () => resolve(this.reader.sendPosition(call));
    }));
  }

  private addCall(request: BatchedCall<unknown>): void {
    if (this.early) return void this.early.push(() => this.addCall(request));
    // Lookups leave behind the script, and calls on one key must keep their order.
    for (const { key } of this.lookups) {
      if (key !== request.key) continue;
      this.closeCalls();
      this.closeLookups();
      break;
    }
    if (request.key === this.names.log) this.closePosition();
    // The server may refuse it, and should then refuse nothing else.
    if (request.body.length >= SAFE_SIZE) this.closeCalls();
    this.calls.push(request);
    this.bytes += request.body.length;
    if (this.client.hasSlots) this.closeCalls();
    this.added(this.calls.length >= MAX_CALLS || this.bytes >= MAX_BYTES_SENT);
  }

  private addLookup(lookup: PendingLookup): void {
    if (this.early) return void this.early.push(() => this.addLookup(lookup));
    this.lookups.push(lookup);
    // A batch is answered as a whole, and many large values at once overflow V8's young generation.
    if (this.client.hasSlots || this.lookups.length * this.reader.recentSize >= MAX_BYTES_READ) {
      this.closeCalls();
      this.closeLookups();
    }
    this.added(this.lookups.length >= MAX_CALLS);
  }

  private added(isFull: boolean): void {
    if (isFull || ++this.unflushed >= 4 * MAX_CALLS) this.flush();
    else this.schedule();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    nextTick(this.flushOnTick);
  }

  private readonly flushOnTick = (): void => {
    this.scheduled = false;
    this.flush();
  };

  private flush(): void {
    this.closeCalls();
    this.closeLookups();
    this.closePosition();
    this.unflushed = 0;
    this.client.flush();
  }

  private closeCalls(): void {
    if (this.calls.length === 0) return;
    const request = new ScriptRequest(this.context, this.calls, this.bytes);
    this.calls = [];
    this.bytes = 0;
    request.send();
  }

  private closePosition(): void {
    if (!this.askPosition) return;
    this.closeCalls();
    this.askPosition();
    this.position = this.askPosition = undefined;
  }

  private closeLookups(): void {
    const { lookups } = this;
    if (lookups.length === 0) return;
    this.lookups = [];
    this.reader.send(lookups);
  }
}
