/** @module nestjs-hybrid-cache/throttler */

import type { ThrottlerStorage } from '@nestjs/throttler';
import type { RateLimitService } from '../../limits/rate-limit.service.js';
import { hasMethods, invalid } from '../../support/checks.js';

/** What `ThrottlerGuard` is told of a call. Times are in seconds from now. */
export interface ThrottlerRecord {
  totalHits: number;
  timeToExpire: number;
  isBlocked: boolean;
  /** 0 unless the call is blocked. */
  timeToBlockExpire: number;
}

/** Over 3,000 years, which stands for `Infinity` and still makes a valid date. */
const LONGEST = 1e14;

/**
 * The `storage` of `ThrottlerModule`, on the cache's store. It counts as throttler's own storage
 * does, across all nodes. While L2 cannot answer, each process counts by itself.
 */
export class HybridThrottlerStorage implements ThrottlerStorage {
  constructor(private readonly limiter: RateLimitService) {
    if (!hasMethods(limiter, 'hit'))
      throw invalid(
        'limiter',
        'the injected RateLimitService, as in ThrottlerModule.forRootAsync()',
        limiter,
      );
  }

  /** Counts a call. `ttl` and `blockDuration` are milliseconds. */
  async increment(
    key: string,
    ttl: number,
    limit: number,
    blockDuration: number,
    throttlerName: string,
  ): Promise<ThrottlerRecord> {
    const status = await this.limiter.hit(key, throttlerName, {
      limit: toNumber(limit, 'limit'),
      ttl: toSpan(ttl, 'ttl'),
      blockFor: toSpan(blockDuration, 'blockDuration'),
    });
    return {
      totalHits: status.count,
      timeToExpire: Math.ceil(status.resetInMs / 1000),
      isBlocked: !status.allowed,
      timeToBlockExpire: Math.ceil(status.retryAfterMs / 1000),
    };
  }
}

/** An option that was read from the environment is text, which not every version of the guard converts. */
function toNumber(value: unknown, name: string): number {
  const number = typeof value === 'string' && value.trim() !== '' ? Number(value) : value;
  if (typeof number !== 'number' || Number.isNaN(number)) throw invalid(name, 'a number', value);
  return number;
}

function toSpan(value: unknown, name: string): number {
  return Math.min(LONGEST, Math.max(0, Math.ceil(toNumber(value, name))));
}
