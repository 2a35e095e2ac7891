import { viewOf } from '../../protocol/entry-record.js';
import type { LogPosition, StoreCall } from '../../protocol/ports.js';
import { WINDOW_ACTIONS } from '../../protocol/window.js';
import { nextToken } from '../../support/ids.js';
import { OPCODES, OPERATIONS, type Operation } from './lua/operations.js';
import { Flag, FRAME_HEADER, LARGE, Status } from './lua/dispatch.js';
import { toStoreError } from './transport/diagnosis.js';

/** One operation's part of a reply. It is reused for the next operation, so read it at once. */
export class Result {
  start = 0;
  end = 0;
  damaged = false;
  view: DataView;
  /** Redis's clock. */
  readonly now: number;
  readonly position: LogPosition;
  /** One of `Published`. */
  readonly published: number;

  constructor(public bytes: Buffer) {
    const view = (this.view = viewOf(bytes));
    this.now = view.getFloat64(0);
    this.position = { generation: view.getFloat64(8), epoch: view.getFloat64(16) };
    this.published = bytes[24];
  }

  number(index: number): number {
    return this.view.getFloat64(this.start + 8 * index);
  }
}

/** One operation of the script, and the caller who waits for its result. */
export interface BatchedCall<T> {
  readonly operation: Operation;
  readonly key: string;
  readonly fields: Readonly<Record<string, number | boolean>>;
  readonly text: Buffer;
  readonly body: Buffer;
  readonly call: StoreCall;
  parse(result: Result): T;
  resolve(value: T): void;
  reject(error: unknown): void;
}

export interface BatchSettings {
  /** The first key is the log's. */
  readonly hasLog: boolean;
  readonly hasSlots: boolean;
  readonly prefixLength: number;
  /** The sum of each `Part` that the calls are in. */
  readonly parts: number;
  /** How many of the calls have a body. */
  readonly bodies: number;
}

const BATCH_HEADER = 16;
const REPLY_HEADER = 25;

/** `extend`, `mark` and `writeText` take little room, and a full cache must not cost a lock, an L1 lease or a text. */
// prettier-ignore
const FREEING = new Set<Operation>(['release', 'expire', 'purge', 'discard', 'extend', 'unlock', 'mark', 'writeText']);

/** Whether it must go through when Redis is out of memory. */
function frees({ operation, fields }: BatchedCall<unknown>): boolean {
  if (operation !== 'limit' && operation !== 'bucket') return FREEING.has(operation);
  const action = WINDOW_ACTIONS[fields.action as number];
  return action === 'refund' || action === 'reset';
}

/** The script's first argument. `storeNow` is what Redis's clock was reading when the calls left. */
export function encodeFrames(
  requests: readonly BatchedCall<unknown>[],
  { hasLog, hasSlots, prefixLength, parts, bodies }: BatchSettings,
  storeNow: number,
): Buffer {
  let size = BATCH_HEADER;
  for (const { operation, text } of requests) {
    size += FRAME_HEADER + 8 * OPERATIONS[operation].length + text.length;
  }
  const bytes = Buffer.allocUnsafe(size);
  const view = viewOf(bytes);
  bytes[0] = Number(hasLog);
  view.setUint32(1, prefixLength);
  view.setFloat64(5, nextToken());
  bytes[13] = Number(hasSlots);
  bytes[14] = parts;
  bytes[15] = bodies;
  let at = BATCH_HEADER;
  for (const request of requests) {
    const { operation, fields, text, body, call } = request;
    bytes[at] = OPCODES[operation];
    bytes[at + 1] =
      (call.notify ? Flag.notify : 0) +
      (call.notify === 'awaited' ? Flag.awaited : 0) +
      (frees(request) ? Flag.frees : 0) +
      (body.length > 0 ? Flag.hasBody : 0);
    view.setFloat64(at + 2, call.abandoned ? 0 : storeNow + call.timeout);
    view.setUint32(at + 10, text.length);
    at += FRAME_HEADER;
    for (const name of OPERATIONS[operation]) {
      view.setFloat64(at, Number(fields[name]));
      at += 8;
    }
    if (text.length > 0) bytes.set(text, at);
    at += text.length;
  }
  return bytes;
}

/** Moves `result` to what follows the results of `count` operations. */
export function skipResults(result: Result, count: number): Result {
  let at = REPLY_HEADER;
  for (let left = count; left > 0; left--) {
    const length = result.view.getUint32(at + 1);
    at += 5 + (length < LARGE ? length : 0);
  }
  result.start = at;
  result.end = result.bytes.length;
  return result;
}

/**
 * Settles each request from its part of the reply. `large` has the results that came as elements of
 * their own. Returns the last failure, if there is one.
 */
export function settle(
  requests: readonly BatchedCall<unknown>[],
  result: Result,
  large: readonly Buffer[],
): Error | undefined {
  let failure: Error | undefined;
  const { bytes, view } = result;
  let at = REPLY_HEADER;
  let nextLarge = 0;
  for (const request of requests) {
    const status = bytes[at];
    const length = view.getUint32(at + 1);
    at += 5;
    const isApart = length >= LARGE;
    result.bytes = isApart ? large[nextLarge++] : bytes;
    result.view = isApart ? viewOf(result.bytes) : view;
    result.start = isApart ? 0 : at;
    result.end = result.start + length;
    result.damaged = status === Status.damaged;
    if (!isApart) at += length;
    if (status === Status.failed) {
      failure = toStoreError(new Error(result.bytes.toString('utf8', result.start, result.end)));
      request.reject(failure);
    } else {
      request.resolve(request.parse(result));
    }
  }
  return failure;
}
