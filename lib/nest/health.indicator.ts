import { Inject, Injectable } from '@nestjs/common';
import type { LinkStatus } from '../cache/entry/types.js';
import { faultsIn } from '../cache/stats.js';
import { isAllOn, type Modes } from '../node/modes.js';
import { checkNames, toBoolean } from '../support/checks.js';
import { CacheRegistry, DEFAULT_NAME } from './core/registry.js';

export interface HealthOptions {
  /** The cache's name. Default `'default'`. */
  cache?: string;
  /** Report `down` while degraded. Default `false`: a degraded node still serves, from L1. */
  failWhenDegraded?: boolean;
}

export type CacheHealth = {
  status: 'up' | 'down';
  /** `degraded`: L2, the backplane or the tracker is failing, or writes are waiting to be replayed. */
  state: 'healthy' | 'degraded';
  l2: 'up' | 'down' | 'none';
  backplane: 'up' | 'down' | 'none';
  /** Present with a `tracker`. While it is down, tracked calls go to the database. */
  tracker?: 'up' | 'down';
  pendingInvalidations: number;
  /** Present unless every mode is `'on'`. */
  modes?: Modes;
};

/** For @nestjs/terminus: `health.check([() => indicator.check()])`. It does no I/O of its own. */
@Injectable()
export class HybridCacheHealthIndicator {
  private readonly registry: CacheRegistry;

  /** @internal */
  constructor(@Inject(CacheRegistry) registry: CacheRegistry) {
    this.registry = registry;
  }

  /** The cache's health under `key`, in the form that @nestjs/terminus takes. */
  check<Key extends string = 'cache'>(
    key = 'cache' as Key,
    options: HealthOptions = {},
  ): Record<Key, CacheHealth> {
    checkNames(options, ['cache', 'failWhenDegraded'], 'the health options');
    const stats = this.registry.get(options.cache ?? DEFAULT_NAME).cache.stats();
    const describe = (link: Pick<LinkStatus, 'healthy'> | undefined): CacheHealth['l2'] =>
      link ? (link.healthy ? 'up' : 'down') : 'none';
    const [l2, backplane, tracker] = [stats.l2, stats.backplane, stats.tracker].map(describe);
    const { pendingInvalidations } = stats;
    const degraded = faultsIn(stats).length > 0;
    const fails = toBoolean(options.failWhenDegraded ?? false, 'failWhenDegraded') && degraded;
    const health = {
      status: fails ? 'down' : 'up',
      state: degraded ? 'degraded' : 'healthy',
      l2,
      backplane,
      ...(stats.tracker && { tracker }),
      pendingInvalidations,
      ...(!isAllOn(stats.modes!) && { modes: stats.modes }),
    };
    return { [key]: health } as Record<Key, CacheHealth>;
  }
}
