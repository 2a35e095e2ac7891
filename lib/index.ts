/** @module nestjs-hybrid-cache */

export { CacheService } from './cache/cache.service.js';
export type {
  BackplaneOptions,
  EntryOptions,
  FailSafeOptions,
  L1Options,
  L2Options,
} from './cache/options/entry-options.js';
export type {
  BatchFactoryContext,
  CacheEntry,
  CacheStats,
  FactoryContext,
  WriteResult,
} from './cache/entry/types.js';
export type { EntryInfo, InspectOptions, KeysOptions } from './cache/listing/types.js';
export type { LimitInfo, UnblockOptions } from './limits/limit-records.js';
export { RateLimitService } from './limits/rate-limit.service.js';
export type { RateLimitRule } from './limits/rule.js';
export { currentLock } from './locks/current-lock.js';
export type { LockHolder, LockInfo } from './locks/lock-listing.js';
export type { Lock, LockOptions } from './locks/lock-options.js';
export { LockService } from './locks/lock.service.js';
export type { MemoryEntry, MemoryTier } from './memory/memory-tier.js';
export { CacheEvict } from './nest/cache/cache-evict.decorator.js';
export { CachePut } from './nest/cache/cache-put.decorator.js';
export { Cached, NoCache } from './nest/cache/cached.decorator.js';
export type {
  CachedOptions,
  CacheEvictOptions,
  CachePutOptions,
} from './nest/cache/cache-options.js';
export type { RouteRequest } from './nest/core/options.js';
export type { RateLimitOptions, RouteRateLimitRule } from './nest/rate-limit/rate-limit-options.js';
export { RateLimit, SkipRateLimit } from './nest/rate-limit/rate-limit.decorator.js';
export { WithLock, type WithLockOptions } from './nest/lock/with-lock.decorator.js';
export { LockInterceptor } from './nest/lock/lock.interceptor.js';
export { RateLimitGuard, RateLimitInterceptor } from './nest/rate-limit/rate-limit.interceptor.js';
export { HybridCacheHealthIndicator, type CacheHealth } from './nest/health.indicator.js';
export { HttpCacheInterceptor } from './nest/cache/http-cache.interceptor.js';
export { HybridCacheModule } from './nest/hybrid-cache.module.js';
export type {
  HybridCacheAsyncOptions,
  HybridCacheOptions,
  HybridCacheOptionsFactory,
} from './nest/module-options.js';
export {
  getCacheToken,
  getLocksToken,
  getOptionsToken,
  getRateLimiterToken,
  InjectCache,
  InjectLocks,
  InjectRateLimiter,
} from './nest/module-options.js';
export type { Backplane, BackplaneConnection, BackplaneSubscriber } from './protocol/backplane.js';
export { memoryBackplane, memoryStore, nullStore } from './stores/memory/memory-store.js';
export type { SharedStore } from './protocol/ports.js';
export type { NewRecord, RecordBackend, StoredRecord } from './stores/records/backend.js';
export { recordStore } from './stores/records/record-store.js';
export { withoutCache } from './scopes/bypass.js';
export type { Clock } from './support/clock.js';
export type { Duration } from './support/duration.js';
export {
  CacheMismatchError,
  ConfigurationError,
  FactoryTimeoutError,
  HybridCacheError,
  LockLostError,
  LockTimeoutError,
  RateLimitExceededError,
  SerializationError,
  StoreUnavailableError,
} from './support/errors.js';
export type { CacheEvent, CacheEventType } from './node/events.js';
export type { RateLimitStatus } from './support/errors.js';
export type { MethodStats } from './node/labels.js';
export type { Mode, ModeChange, Modes, ModeSetting } from './node/modes.js';
export type { Tracker } from './node/tracker.js';
export { aroundTransaction, type TransactionOptions } from './scopes/transaction.js';
export { jsonSerializer, type Serializer } from './values/encoding/serializer.js';
export type { ArgumentKey } from './values/argument-keys.js';
export type { Codec } from './values/library-types.js';
export { StoreFullError } from './stores/records/backend.js';

// The further types that public signatures name, so that a wrapper of the app's can name them too.
export type { GroupOptions } from './cache/cache.service.js';
export type { BaseFactoryContext, BatchFactory, Factory, LinkStatus } from './cache/entry/types.js';
export type { ClientId } from './limits/counter-keys.js';
export type { DisposableIfKnown, LockKey } from './locks/lock-options.js';
export type { Priority } from './memory/memory-tier.js';
export type { StoreOptions, TenantOption } from './nest/cache/cache-options.js';
export type {
  AnyMethod,
  CacheNameOption,
  CallerId,
  DecoratorFor,
  FromArguments,
  FromResult,
  OfRequest,
  ResultOf,
} from './nest/core/options.js';
export type { HealthOptions } from './nest/health.indicator.js';
export type { HybridCacheFactoryOptions } from './nest/module-options.js';
export type { FromRequest } from './nest/rate-limit/rate-limit-options.js';
export type { StoreRefusal } from './protocol/ports.js';
export type {
  AutoRecoveryOptions,
  BreakerOptions,
  MemoryOptions,
  RuntimeOptions,
} from './runtime/options.js';
export type { MemoryStoreOptions } from './stores/memory/memory-store.js';
export type { RecordStoreDefinition } from './stores/records/backend.js';
export type { RedisLikeClient, RedisTarget } from './stores/redis/target.js';
export type { Timer } from './support/clock.js';
export type { Counters, SizeLimits } from './node/context.js';
export type { CauseOptions } from './support/errors.js';
export type {
  BreakerState,
  BypassReason,
  Cause,
  EventFields,
  EventTenant,
  EvictionReason,
  Keyed,
  Labelled,
  MissReason,
} from './node/events.js';
export type { LogSink } from './support/log.js';
export type { Class } from './values/classes.js';
