import type { Inventory, KeyPage, ListedArea, StoreCall } from '../protocol/ports.js';
import { invalid } from '../support/checks.js';
import { ConfigurationError } from '../support/errors.js';
import { digest } from '../support/ids.js';
import type { L2Connection } from './shard-breakers.js';

/** A listing is in no hurry, and must not open a circuit breaker that the app's calls go through. */
const TIMEOUTS_PER_CALL = 10;
/** How many steps that find nothing one page takes. */
const MAX_STEPS = 20;
/** A digest of the list of shards, a shard's place in it, and that shard's own cursor. */
const CURSOR = /^([\w-]{8})\.(\d{1,5})\.(\d{1,20})$/;

export const badCursor = (cursor: unknown): Error =>
  invalid('cursor', 'the cursor of an earlier page, or undefined for the first', cursor);

/**
 * Walks the keys of one area of L2, shard by shard. It keeps no state, so any node can go on from
 * another's cursor. All calls reject with `StoreUnavailableError` if L2 does not answer.
 */
export class KeyScan {
  constructor(
    readonly l2: L2Connection,
    private readonly area: ListedArea,
  ) {}

  /** Throws for a store that cannot list. */
  requireInventory(): Inventory {
    const { inventory, description } = this.l2.store;
    if (inventory) return inventory;
    const instead = { entries: 'inspect(key)', locks: 'inspect(key)', limits: 'peek() or reset()' };
    throw new ConfigurationError(
      `The ${description} cannot list its ${this.area}, because it keeps only digests of their keys. ` +
        `Use ${instead[this.area]} for a key that you know, or use Redis.`,
    );
  }

  /** Makes a call about one key of the area. */
  call<T>(key: string, run: (call: StoreCall) => Promise<T>): Promise<T> {
    const breaker = this.l2.breaker.of(this.area, key);
    return breaker.call(run, TIMEOUTS_PER_CALL * breaker.timeout);
  }

  /** A page may be empty, and a key may be on two pages. */
  async page(prefix: string, from: string | undefined): Promise<KeyPage> {
    let page = await this.step(prefix, from);
    for (let steps = 1; steps < MAX_STEPS && page.keys.length === 0 && page.cursor; steps++)
      page = await this.step(prefix, page.cursor);
    return page;
  }

  async *pages(): AsyncGenerator<readonly string[]> {
    let page: KeyPage | undefined;
    do yield (page = await this.page('', page?.cursor)).keys;
    while (page.cursor !== undefined);
  }

  private async step(prefix: string, cursor: string | undefined): Promise<KeyPage> {
    const { area } = this;
    const inventory = this.requireInventory();
    const { store, breaker } = this.l2;
    const timeout = TIMEOUTS_PER_CALL * breaker.timeout;
    // Only an answer shows whether one address is a Cluster's.
    if (cursor === undefined) await breaker.log.call((call) => store.log.position(call), timeout);
    const shards = store.shards?.all().sort() ?? [undefined];
    const layout = digest(shards.join()).slice(0, 8);
    const parts = CURSOR.exec(cursor ?? `${layout}.0.0`);
    if (!parts || BigInt(parts[3]) >= 2n ** 64n) throw badCursor(cursor);
    if (parts[1] !== layout)
      throw new ConfigurationError(
        `The shards of ${store.description} have changed since this listing began. Start it again.`,
      );
    const index = Number(parts[2]);
    if (index >= shards.length) throw badCursor(cursor);
    const { keys, cursor: next } = await breaker
      .ofShard(shards[index])
      .call((call) => inventory.scan(area, prefix, shards[index], parts[3], call), timeout);
    if (next !== undefined) return { keys, cursor: `${layout}.${index}.${next}` };
    return { keys, cursor: index + 1 < shards.length ? `${layout}.${index + 1}.0` : undefined };
  }
}
