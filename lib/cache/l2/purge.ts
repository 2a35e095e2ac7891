import type { StoreCall } from '../../protocol/ports.js';
import type { CircuitBreaker } from '../../remote/circuit-breaker.js';
import type { L2Connection } from '../../remote/shard-breakers.js';
import type { LogMirror } from './log-mirror.js';

/** A step visits many keys, and so has this many timeouts. */
const PATIENCE = 10;

/** Removes the entries that a `clear` has killed. A shard that fails does not stop the others. */
export async function purge({ breaker, store }: L2Connection, mirror: LogMirror): Promise<void> {
  await mirror.sync();
  const { generation } = mirror.position;
  // After another clear, going on would remove the entries that were written since.
  const goesOn = (): boolean => mirror.position.generation === generation;
  const { shards } = store;
  if (!shards)
    return walk(
      breaker.log,
      (cursor, call) => store.entries.purge(generation, cursor, call),
      goesOn,
    );
  await Promise.allSettled(
    shards
      .all()
      .map((shard) =>
        walk(
          breaker.ofShard(shard),
          (cursor, call) => shards.purge(shard, generation, cursor, call),
          goesOn,
        ),
      ),
  );
}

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

async function walk(breaker: CircuitBreaker, step: Step, goesOn: () => boolean): Promise<void> {
  let cursor: unknown;
  do cursor = await breaker.call((call) => step(cursor, call), PATIENCE * breaker.timeout);
  while (cursor !== undefined && goesOn());
}
