import { viewOf } from '../../protocol/entry-record.js';
import type { LogPosition, StoreCall } from '../../protocol/ports.js';
import { nextToken } from '../../support/ids.js';
import { FRAME_HEADER, OPCODES, Status, type Operation } from './lua/script.js';

/** One operation's part of a reply. It is reused for the next operation, so read it at once. */
export class Result {
  start = 0;
  end = 0;
  damaged = false;
  /** Redis's clock. */
  readonly now: number;
  readonly position: LogPosition;
  readonly view: DataView;

  constructor(readonly bytes: Buffer) {
    const view = (this.view = viewOf(bytes));
    this.now = view.getFloat64(0);
    this.position = { generation: view.getFloat64(8), epoch: view.getFloat64(16) };
  }

  get published(): boolean {
    return this.bytes[24] === 1;
  }

  number(index: number): number {
    return this.view.getFloat64(this.start + 8 * index);
  }
}

export interface BatchedCall<T> {
  readonly operation: Operation;
  readonly key: string;
  readonly numbers: readonly number[];
  readonly text: Buffer;
  readonly body: Buffer;
  readonly call: StoreCall;
  readonly parse: (result: Result) => T;
  readonly resolve: (value: T) => void;
  readonly reject: (error: unknown) => void;
}

const BATCH_HEADER = 14;
const REPLY_HEADER = 25;

/** Whether any fresh entry answers it: a read, or a claim that rejects no version. */
function isLookup({ operation, numbers }: BatchedCall<unknown>): boolean {
  return operation === 'read' || (operation === 'claim' && numbers[1] === 0);
}

/** The script's first argument. `storeNow` is the latest that Redis's clock can be reading. */
export function encodeFrames(
  requests: readonly BatchedCall<unknown>[],
  hasLog: boolean,
  prefixLength: number,
  storeNow: number,
): Buffer {
  let size = BATCH_HEADER;
  for (const { numbers, text, body } of requests) {
    size += FRAME_HEADER + 8 * numbers.length + text.length + body.length;
  }
  const bytes = Buffer.allocUnsafe(size);
  const view = viewOf(bytes);
  bytes[0] = Number(hasLog);
  view.setUint32(1, prefixLength);
  view.setFloat64(5, nextToken());
  const firstOther = requests.findIndex((request) => !isLookup(request));
  bytes[13] = firstOther < 0 ? requests.length : firstOther;
  let at = BATCH_HEADER;
  for (const { operation, numbers, text, body, call } of requests) {
    bytes[at] = OPCODES[operation];
    bytes[at + 1] = Number(call.notify);
    bytes[at + 2] = numbers.length;
    view.setFloat64(at + 3, call.abandoned ? 0 : storeNow + call.timeout);
    view.setUint32(at + 11, text.length);
    view.setUint32(at + 15, body.length);
    at += FRAME_HEADER;
    for (const number of numbers) {
      view.setFloat64(at, number);
      at += 8;
    }
    if (text.length > 0) bytes.set(text, at);
    if (body.length > 0) bytes.set(body, at + text.length);
    at += text.length + body.length;
  }
  return bytes;
}

/** Settles each request from its part of the reply. Returns the last failure, if there is one. */
export function settle(
  requests: readonly BatchedCall<unknown>[],
  result: Result,
): Error | undefined {
  let failure: Error | undefined;
  const { bytes } = result;
  result.end = REPLY_HEADER;
  for (const request of requests) {
    const status = bytes[result.end];
    result.start = result.end + 5;
    result.end = result.start + result.view.getUint32(result.end + 1);
    result.damaged = status === Status.damaged;
    if (status === Status.failed) {
      failure = new Error(bytes.toString('utf8', result.start, result.end));
      request.reject(failure);
    } else {
      request.resolve(request.parse(result));
    }
  }
  return failure;
}
