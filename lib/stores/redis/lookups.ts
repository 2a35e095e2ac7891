import {
  decodeRecord,
  emptyRecord,
  encodeRecord,
  Kind,
  NO_POSITION,
  toKeyState,
  type EntryRecord,
} from '../../protocol/entry-record.js';
import {
  LEASE_TTL,
  TICKET_TTL,
  type KeyState,
  type LogPosition,
  type StoreCall,
} from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import type { RedisClient } from './transport/client.js';
import { isRefusal } from './transport/diagnosis.js';
import { TextRequest, type Request } from './transport/request.js';
import type { RespWriter } from './transport/resp-writer.js';
import { realTime, type ServerClock } from './transport/server-clock.js';

/** A read or a claim that is tried with plain commands first. */
export interface PendingLookup {
  readonly key: string;
  /** The claim's token, or 0 for a read. */
  readonly token: number;
  readonly call: StoreCall;
  resolve(state: KeyState | Promise<KeyState>): void;
  reject(error: unknown): void;
}

/** The script's part, for what plain commands cannot decide. */
export interface ScriptFallback {
  lookUp(lookup: PendingLookup): Promise<KeyState>;
  /** Starts the log if there is none. */
  position(call: StoreCall): Promise<LogPosition>;
}

/** After this many claims in a row have hit, a batch is read with one `GET` or `MGET`. */
const HIT_STREAK = 256;
const LEASE_EXPIRY = String(TICKET_TTL);

/**
 * Reads entries without the script, so that a hit costs Redis a `GET` and no value passes through Lua.
 *
 * A claim is `SET NX GET` of a lease: it returns the record if there is one, and otherwise takes the
 * lease, so a miss needs no extra round trip. On one server, the log's position comes behind each batch.
 */
export class Lookups {
  /** Redis 6.2 does not take `NX` and `GET` together. */
  hasSetGet = true;
  hitStreak = 0;
  /** The bytes of the record that was read last. The next ones are expected to be like it. */
  recentSize = 0;

  constructor(
    readonly client: RedisClient,
    private readonly logKey: string,
    readonly fallback: ScriptFallback,
  ) {}

  /** With slots, a batch has one lookup. */
  send(lookups: PendingLookup[]): void {
    const { client } = this;
    const batch = new LookupBatch(this, lookups);
    if (this.hitStreak >= HIT_STREAK || lookups.every(({ token }) => token === 0)) {
      client.send(lookups[0].key, new Read(batch, 0, lookups.length));
    } else {
      lookups.forEach(({ key, token, call }, index) => {
        const takesLease = token !== 0 && !call.abandoned;
        if (takesLease) client.send(key, new TakeLease(batch, index, this.hasSetGet));
        if (!takesLease || !this.hasSetGet) client.send(key, new Read(batch, index, 1));
      });
    }
    if (!client.hasSlots) client.send(this.logKey, new ReadPosition(batch, this.logKey));
    this.readClockIfDue(lookups[0].key);
  }

  /** Where the log stands. */
  sendPosition(call: StoreCall): Promise<LogPosition> {
    const request = new TextRequest('zmscore', [this.logKey, 'g', 'n'], call);
    this.client.send(this.logKey, request);
    return request.reply.then(
      (marks) => positionOf(marks) ?? this.fallback.position(call),
      (error: Error) => (isWrongType(error) ? this.fallback.position(call) : Promise.reject(error)),
    );
  }

  private readClockIfDue(key: string): void {
    const server = this.client.ownerOf(key);
    const sentAt = realTime();
    if (!server?.isReady || !server.clock.takeTurn(sentAt)) return;
    const request = new TextRequest('time', []);
    server.send(request);
    request.reply.then((time) => server.clock.noteTime(time, sentAt), ignore);
  }
}

const isWrongType = ({ message }: Error): boolean => message.startsWith('WRONGTYPE');

function positionOf(marks: unknown): LogPosition | undefined {
  const [generation, epoch] = marks as (Buffer | null)[];
  if (generation === null || epoch === null) return undefined;
  return {
    generation: -Number(generation.toString('latin1')),
    epoch: Math.abs(Number(epoch.toString('latin1'))),
  };
}

/** What a key held, or the lease that was put there. `null`: nothing. `undefined`: only the script can tell. */
type Found = Buffer | EntryRecord | null | undefined;

/** Lookups that were sent together. They are answered when all their commands have been. */
class LookupBatch {
  readonly found: Found[] = [];
  /** Redis's clock when the commands left. */
  now = 0;
  position: LogPosition | undefined = NO_POSITION;
  private unanswered = 0;
  private failure: Error | undefined;

  constructor(
    readonly reader: Lookups,
    readonly lookups: PendingLookup[],
  ) {}

  expect(): void {
    this.unanswered++;
  }

  answered(failure?: Error): void {
    this.failure ??= failure;
    if (--this.unanswered > 0) return;
    if (this.failure) return this.fail(this.failure);
    if (this.position) return this.settle(this.position);
    this.reader.fallback.position(this.lookups[0].call).then(
      (position) => this.settle(position),
      (error: unknown) => this.fail(error),
    );
  }

  private fail(error: unknown): void {
    for (const lookup of this.lookups) lookup.reject(error);
  }

  private settle(position: LogPosition): void {
    const { lookups, found, now, reader } = this;
    for (let index = 0; index < lookups.length; index++) {
      const lookup = lookups[index];
      const held = found[index];
      const record = Buffer.isBuffer(held) ? decodeRecord(held) : (held ?? undefined);
      reader.recentSize = Buffer.isBuffer(held) ? held.length : 0;
      let isDecided = record !== undefined || held === null;
      if (lookup.token !== 0) {
        const isHit = record !== undefined && record.kind !== Kind.none && record.freshUntil > now;
        reader.hitStreak = isHit ? reader.hitStreak + 1 : 0;
        isDecided = isHit || (record?.owner === lookup.token && record.leaseUntil > now);
      }
      lookup.resolve(
        isDecided ? toKeyState(record, now, false, position) : reader.fallback.lookUp(lookup),
      );
    }
    // V8 may have put the lists in the old generation, where they would keep every caller alive.
    lookups.length = found.length = 0;
  }
}

abstract class BatchRequest implements Request {
  abstract readonly name: string;
  readonly size = 0;

  constructor(
    protected readonly batch: LookupBatch,
    /** The first of the batch's lookups that it is for, and how many. */
    protected readonly first: number,
    protected readonly count: number,
  ) {
    batch.expect();
  }

  get isAbandoned(): boolean {
    return this.batch.lookups[this.first].call.abandoned;
  }

  abstract encode(out: RespWriter, clock: ServerClock): void;
  abstract resolve(reply: unknown): void;

  reject(error: Error): void {
    this.batch.answered(isWrongType(error) ? undefined : error);
  }

  prolong(time: number): void {
    for (let i = 0; i < this.count; i++) this.batch.lookups[this.first + i].call.prolong?.(time);
  }
}

class Read extends BatchRequest {
  get name(): string {
    return this.count === 1 ? 'get' : 'mget';
  }

  encode(out: RespWriter, clock: ServerClock): void {
    const { batch, first, count } = this;
    batch.now = clock.at(realTime());
    out.command(this.name, count);
    for (let i = 0; i < count; i++) out.text(batch.lookups[first + i].key);
  }

  resolve(reply: unknown): void {
    const { found } = this.batch;
    if (this.count === 1) found[this.first] = reply as Found;
    else for (let i = 0; i < this.count; i++) found[i] = (reply as Found[])[i];
    this.batch.answered();
  }
}

class TakeLease extends BatchRequest {
  readonly name = 'set';
  private readonly lease = emptyRecord();

  constructor(
    batch: LookupBatch,
    index: number,
    /** If not, a `Read` follows. */
    private readonly returnsRecord: boolean,
  ) {
    super(batch, index, 1);
  }

  encode(out: RespWriter, clock: ServerClock): void {
    const { batch, lease, returnsRecord } = this;
    const { key, token } = batch.lookups[this.first];
    if (batch.now === 0 || batch.lookups.length === 1) batch.now = clock.at(realTime());
    lease.ticket = lease.owner = token;
    lease.leaseUntil = batch.now + LEASE_TTL;
    out.command('set', returnsRecord ? 6 : 5).text(key);
    out.bytes(encodeRecord(lease)).text('NX').text('PX').text(LEASE_EXPIRY);
    if (returnsRecord) out.text('GET');
  }

  resolve(reply: unknown): void {
    if (this.returnsRecord) this.batch.found[this.first] = (reply as Buffer | null) ?? this.lease;
    this.batch.answered();
  }

  /** A Redis that takes no writes may still hold the entry, which the script then finds. */
  override reject(error: Error): void {
    const isUnknown = error.message.includes('syntax error');
    if (isUnknown) this.batch.reader.hasSetGet = false;
    if (isUnknown || isRefusal(error)) this.batch.answered();
    else super.reject(error);
  }
}

class ReadPosition extends BatchRequest {
  readonly name = 'zmscore';

  constructor(
    batch: LookupBatch,
    private readonly logKey: string,
  ) {
    super(batch, 0, 0);
    batch.position = undefined;
  }

  encode(out: RespWriter): void {
    out.command('zmscore', 3).text(this.logKey).text('g').text('n');
  }

  resolve(marks: unknown): void {
    this.batch.position = positionOf(marks);
    this.batch.answered();
  }
}
