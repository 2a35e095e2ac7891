import { encodeAsk } from '../../protocol/notices.js';
import { StoreRefusal, type AwaitedMessage, type StoreContext } from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';
import { nextToken } from '../../support/ids.js';
import { encodeFrames, Result, settle, skipResults, type BatchedCall } from './batch.js';
import { Published } from './lua/dispatch.js';
import { Part, PART_OF } from './lua/operations.js';
import { scriptFor } from './lua/script.js';
import type { RedisNames } from './names.js';
import { marksOf } from './results.js';
import type { RedisClient } from './transport/client.js';
import { isDemotion, toStoreError } from './transport/diagnosis.js';
import { LostReply, type Request } from './transport/request.js';
import type { RespWriter } from './transport/resp-writer.js';
import { realTime, type ServerClock } from './transport/server-clock.js';
import type { WriteOrder } from './write-order.js';

/** What all of a node's script calls share. */
export interface ScriptContext {
  readonly client: RedisClient;
  readonly names: RedisNames;
  readonly order: WriteOrder;
  readonly announcer: () => string;
  /** Undefined if no notices are to be published. */
  readonly onAnnounce: StoreContext['onAnnounce'];
}

/** The results; then the large ones; then a channel and a message for each that Redis would not publish. */
type Reply = Buffer | [results: Buffer, large: Buffer[], unpublished: Buffer[]];

/**
 * One call of the script, with a batch of operations.
 *
 * Each carries a deadline by Redis's clock. An operation that was held up on the way is refused
 * there, so one that has timed out here can no longer take effect.
 */
export class ScriptRequest implements Request {
  name: 'evalsha' | 'eval' = 'evalsha';
  private readonly place: number;
  private firstSentAt: number | undefined;
  private sentAt = 0;
  private sender = '';
  /** The id of its message, if a call awaits the other nodes. Otherwise 0. */
  private messageId = 0;
  private listsHolders = false;
  private clock: ServerClock | undefined;

  constructor(
    private readonly context: ScriptContext,
    private readonly calls: BatchedCall<unknown>[],
    readonly size: number,
  ) {
    this.place = context.order.takePlace();
  }

  get isAbandoned(): boolean {
    return this.calls.every(({ call }) => call.abandoned);
  }

  send(): void {
    this.context.client.send(this.calls[0].key, this);
  }

  encode(out: RespWriter, clock: ServerClock): void {
    const { calls } = this;
    const { client, names, announcer, onAnnounce } = this.context;
    const { hasSlots } = client;
    let [parts, bodies, notifies] = [0, 0, false];
    for (const { operation, body, call } of calls) {
      parts |= PART_OF[operation];
      if (body.length > 0) bodies++;
      if (onAnnounce && call.notify) notifies = true;
      if (onAnnounce && call.notify === 'awaited') this.messageId ||= nextToken();
    }
    const hasLog = hasSlots ? calls[0].key === names.log : (parts & Part.entries) !== 0;
    const settings = { hasLog, hasSlots, prefixLength: names.entryPrefixBytes, parts, bodies };
    const asks = this.messageId !== 0;
    const script = scriptFor(calls);
    this.listsHolders = asks && !hasSlots;
    const keyCount = calls.length + Number(hasLog) + Number(this.listsHolders);
    this.clock = clock;
    this.sender = announcer();
    this.sentAt = realTime();
    this.firstSentAt ??= this.sentAt;

    out.command(this.name, 3 + keyCount + bodies + (notifies ? 2 : 0) + Number(asks));
    out.text(this.name === 'eval' ? script.source : script.sha).text(String(keyCount));
    if (hasLog) out.text(names.log);
    for (const { key } of calls) out.text(key);
    if (this.listsHolders) out.text(names.holders);
    out.bytes(encodeFrames(calls, settings, clock.at(this.firstSentAt)));
    for (const { body } of calls) if (body.length > 0) out.bytes(body);
    if (notifies) out.text(names.channel).text(JSON.stringify(this.sender));
    if (asks) out.text(encodeAsk(this.messageId, names.address));
  }

  prolong(time: number): void {
    for (const { call } of this.calls) call.prolong?.(time);
  }

  onRetry(): void {
    this.context.order.noteRetry(this.calls, this.place);
  }

  resolve(reply: unknown): void {
    const { client, onAnnounce } = this.context;
    const [results, large, unpublished] = Buffer.isBuffer(reply)
      ? [reply, [], []]
      : (reply as Exclude<Reply, Buffer>);
    const result = new Result(results);
    this.clock!.note(result.now, this.sentAt);
    const publishing = unpublished.length > 0 ? this.publish(unpublished) : undefined;
    if (result.published !== Published.nothing)
      onAnnounce?.(this.sender, this.awaitedIn(result, publishing));
    this.end();
    const failure = settle(this.calls, result, large);
    // ioredis only sees errors that end the whole script, so it misses this one.
    if (failure && isDemotion(failure)) client.ownerOf(this.calls[0].key)?.reconnect();
    // V8 may have put the list in the old generation, where it would keep every caller alive.
    this.calls.length = 0;
  }

  reject(error: Error): void {
    if (this.name === 'evalsha' && error.message.startsWith('NOSCRIPT')) {
      this.name = 'eval';
      this.onRetry();
      this.send();
      return this.context.client.flush();
    }
    // It may have published. Left out of the tally, that message would hide a lost one.
    if (error instanceof LostReply && this.calls.some(({ call }) => call.notify))
      this.context.onAnnounce?.(this.sender);
    const cause = toStoreError(error);
    for (const call of this.calls) call.reject(cause);
    this.end();
  }

  /**
   * Where pub/sub is sharded, a script cannot reach another shard's channel. A message that is lost
   * from here has been counted, so the tally makes up for it.
   */
  private publish(unpublished: readonly Buffer[]): Promise<unknown> {
    const { client } = this.context;
    const sent: Promise<unknown>[] = [];
    for (let i = 0; i < unpublished.length; i += 2)
      sent.push(client.ask('publish', [String(unpublished[i]), String(unpublished[i + 1])]));
    const all = Promise.all(sent);
    all.catch(ignore);
    return all;
  }

  private awaitedIn(result: Result, publishing?: Promise<unknown>): AwaitedMessage | undefined {
    if (result.published !== Published.awaitedMessage) return undefined;
    const holders = this.listsHolders ? marksOf(skipResults(result, this.calls.length)) : undefined;
    return { id: this.messageId, publishing, holders };
  }

  /** A value that was overtaken stays unconfirmed, and so is replayed as a delete. */
  private end(): void {
    const { order, client } = this.context;
    const overtaken = order.noteEnded(this.calls, this.place, !client.hasSlots);
    if (!overtaken) return;
    for (const call of overtaken) call.reject(new StoreRefusal('a later write was run before it'));
  }
}
