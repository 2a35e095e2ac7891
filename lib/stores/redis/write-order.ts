import type { BatchedCall } from './batch.js';
import type { Operation } from './lua/operations.js';

const ON_KEY = new Set<Operation>(['write', 'delete', 'expire']);
const ON_LOG = new Set<Operation>(['append', 'restart']);

/**
 * Finds the values that have reached Redis after a write that was made later. That can happen to a
 * command that Redis turns back, for want of the script or in a slot's move, while it runs the next.
 */
export class WriteOrder {
  /** The values that are to be sent again, by key, each with its place in the order. */
  private readonly retried = new Map<string, Map<BatchedCall<unknown>, number>>();
  private readonly overtaken = new WeakSet<BatchedCall<unknown>>();
  private places = 0;

  /** The place of a command that is about to be sent for the first time. */
  takePlace(): number {
    return this.places++;
  }

  noteRetry(calls: readonly BatchedCall<unknown>[], place: number): void {
    for (const call of calls) {
      if (call.operation !== 'write') continue;
      const waiting = this.retried.get(call.key) ?? new Map<BatchedCall<unknown>, number>();
      this.retried.set(call.key, waiting.set(call, place));
    }
  }

  /**
   * These calls have run, or may have. Returns those of them that were overtaken, or undefined.
   * `stampsFromLog`: a value takes its stamp as it is written, so a change to the log overtakes it too.
   */
  noteEnded(
    calls: readonly BatchedCall<unknown>[],
    place: number,
    stampsFromLog: boolean,
  ): BatchedCall<unknown>[] | undefined {
    const { retried, overtaken } = this;
    if (retried.size === 0) return undefined;
    for (const call of calls) {
      const { key, operation } = call;
      const waiting = retried.get(key);
      if (waiting?.delete(call) && waiting.size === 0) retried.delete(key);
      if (waiting && ON_KEY.has(operation)) this.overtake(waiting, place);
      if (stampsFromLog && ON_LOG.has(operation))
        for (const others of retried.values()) this.overtake(others, place);
    }
    return calls.filter((call) => overtaken.has(call));
  }

  private overtake(waiting: Map<BatchedCall<unknown>, number>, place: number): void {
    for (const [call, own] of waiting) if (own < place) this.overtaken.add(call);
  }
}
