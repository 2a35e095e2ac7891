import type { Area } from '../protocol/ports.js';
import type { NodeContext } from '../node/context.js';
import type { BreakerState } from '../node/events.js';
import { CircuitBreaker, type BreakerSettings } from './circuit-breaker.js';
import type { ReopeningStore } from './reopening-store.js';

/** L2, and the circuit breakers that every call to it goes through. */
export interface L2Connection {
  readonly store: ReopeningStore;
  readonly breaker: ShardBreakers;
}

/** L2's circuit breakers: one for each shard, so that a lost shard costs only its own keys. */
export class ShardBreakers {
  onRecover: (() => void) | undefined;
  /** The one breaker of a store with no shards, or whose shards are not known yet. */
  private readonly whole: CircuitBreaker;
  private readonly byShard = new Map<string, CircuitBreaker>();
  private isClosed = false;

  constructor(
    private readonly node: NodeContext,
    private readonly store: ReopeningStore,
    private readonly settings: BreakerSettings,
    /** The usual timeout of a call. */
    readonly timeout: number,
  ) {
    this.whole = this.create(undefined);
  }

  /** The breaker of the shard with the log of tags. */
  get log(): CircuitBreaker {
    return this.of('log', '');
  }

  /** The state of the breaker that is worst off. */
  get state(): BreakerState {
    const states = this.all().map(({ state }) => state);
    return states.includes('open') ? 'open' : states.includes('half-open') ? 'half-open' : 'closed';
  }

  /** True while every shard's circuit breaker is closed. */
  get available(): boolean {
    return this.all().every(({ available }) => available);
  }

  get failing(): boolean {
    return this.all().some(({ failing }) => failing);
  }

  get callsInFlight(): number {
    return this.all().reduce((sum, { callsInFlight }) => sum + callsInFlight, 0);
  }

  of(area: Area, key: string): CircuitBreaker {
    const { shards } = this.store;
    return shards ? this.ofShard(shards.ownerOf(shards.slotOf(area, key))) : this.whole;
  }

  ofShard(shard: string | undefined): CircuitBreaker {
    if (shard === undefined || this.isClosed) return this.whole;
    let breaker = this.byShard.get(shard);
    if (!breaker) {
      this.forgetDeparted();
      this.byShard.set(shard, (breaker = this.create(shard)));
    }
    return breaker;
  }

  close(): void {
    this.isClosed = true;
    for (const breaker of this.all()) breaker.close();
  }

  private all(): CircuitBreaker[] {
    return [this.whole, ...this.byShard.values()];
  }

  private create(shard: string | undefined): CircuitBreaker {
    const { store } = this;
    const breaker = new CircuitBreaker(this.node, {
      target: 'l2',
      shard,
      description: shard ? `${store.description} (the shard at ${shard})` : store.description,
      breaker: this.settings,
      timeout: this.timeout,
      obstacle: () => store.obstacle(),
      probe: (call) => (shard ? store.shards!.probe(shard, call) : store.log.position(call)),
    });
    breaker.onRecover = () => this.onRecover?.();
    return breaker;
  }

  private forgetDeparted(): void {
    const present = this.store.shards!.all();
    for (const [shard, { failing, callsInFlight }] of this.byShard)
      if (!present.includes(shard) && !failing && callsInFlight === 0) this.byShard.delete(shard);
  }
}
