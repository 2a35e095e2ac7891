import type { StoreCall } from '../../protocol/ports.js';
import type { CircuitBreaker } from '../../remote/circuit-breaker.js';
import type { L2Connection } from '../../remote/shard-breakers.js';

/** A step visits many keys, and so has this many timeouts. */
const TIMEOUTS_PER_STEP = 10;

/** Deletes every entry in these slots of a shard. */
export async function wipe(
  { breaker, store }: L2Connection,
  shard: string,
  slots: ReadonlySet<number>,
): Promise<void> {
  const wipeOn = (holder: string): Promise<void> =>
    walk(
      breaker.ofShard(holder),
      (cursor, call) => store.shards!.wipe(holder, slots, cursor, call),
      () => true,
    );
  await wipeOn(shard);
  // A slot that is moving has keys on another shard too. One that is lost must not hold up this one.
  const others = store.shards!.all().filter((other) => other !== shard);
  await Promise.allSettled(others.map(wipeOn));
}

type Step = (cursor: unknown, call: StoreCall) => Promise<unknown>;

/** Runs a scan step by step, until it has ended or `goesOn` says no. */
export async function walk(
  breaker: CircuitBreaker,
  step: Step,
  goesOn: () => boolean,
): Promise<void> {
  let cursor: unknown;
  do cursor = await breaker.call((call) => step(cursor, call), TIMEOUTS_PER_STEP * breaker.timeout);
  while (cursor !== undefined && goesOn());
}
