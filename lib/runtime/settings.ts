import { hostname } from 'node:os';
import type { MemorySettings } from '../cache/assemble.js';
import type { RecoverySettings } from '../cache/l2/recovery.js';
import { Tenants } from '../cache/options/tenants.js';
import type { MemoryTier } from '../memory/memory-tier.js';
import type { SharedStore } from '../protocol/ports.js';
import type { BreakerSettings } from '../remote/circuit-breaker.js';
import { redisStore } from '../stores/redis/redis-store.js';
import { warningsOfTarget } from '../stores/redis/target.js';
import {
  checkNames,
  hasMethods,
  invalid,
  toBoolean,
  toFunction,
  toInteger,
  toText,
} from '../support/checks.js';
import { systemClock } from '../support/clock.js';
import { DEFAULT_LIMITS, NodeContext, type SizeLimits } from '../node/context.js';
import { toMode } from '../node/modes.js';
import { toMilliseconds, toPeriod } from '../support/duration.js';
import { ConfigurationError } from '../support/errors.js';
import type { LogSink } from '../support/log.js';
import { warnOfMisreadings } from '../support/misreadings.js';
import type { BreakerOptions, MemoryOptions, RuntimeOptions } from './options.js';

// prettier-ignore
const OPTIONS: (keyof RuntimeOptions | 'name' | 'isGlobal')[] = [
  'name', 'isGlobal', 'keyPrefix', 'redis', 'store', 'backplane', 'memory', 'defaults', 'rateLimit',
  'lock', 'serializer', 'classes', 'codecs', 'limits', 'circuitBreaker', 'autoRecovery',
  'ignoreIncomingNotices', 'requireStore', 'nodeId', 'logger', 'clock', 'tenant', 'hashDerivedKeys',
  'shutdownGrace', 'replicaLag', 'keyContext', 'tracker', 'argumentKeys', 'mode', 'cacheStatusHeader',
];

/** The module's options, checked, with their defaults filled in. */
export interface Settings {
  readonly node: NodeContext;
  readonly nodeId: string;
  readonly keyPrefix: string;
  readonly store: SharedStore | undefined;
  readonly memory: MemorySettings;
  readonly recovery: RecoverySettings;
  readonly breakers: Record<'l2' | 'backplane', BreakerSettings>;
  readonly ignoresNotices: boolean;
  readonly requireStore: boolean;
  readonly tenants: Tenants;
  readonly hashesDerivedKeys: boolean;
  readonly sendsCacheStatus: boolean;
  readonly shutdownGrace: number;
  readonly replicaLag: number;
  readonly keyContext: (() => unknown) | undefined;
  readonly tracker: RuntimeOptions['tracker'];
}

export function parseSettings(
  name: string,
  options: RuntimeOptions,
  defaultLogger: LogSink | undefined,
): Settings {
  if ('ttl' in Object(options)) {
    throw new ConfigurationError(
      'Unknown option `ttl` in the HybridCacheModule options. Put entry options in `defaults`, as in `defaults: { ttl }`.',
    );
  }
  checkNames(options, OPTIONS, 'the HybridCacheModule options');
  const {
    keyPrefix = '',
    circuitBreaker = {},
    logger,
    clock = systemClock,
    replicaLag = 0,
  } = options;
  checkNames(circuitBreaker, ['l2', 'backplane'], 'circuitBreaker');
  const { backplane, autoRecovery } = options;
  refuseText({ logger, backplane, autoRecovery });
  refuseText(circuitBreaker, 'circuitBreaker.');
  expectMethods(
    'logger',
    logger === false ? undefined : (logger ?? undefined),
    'a LoggerService or false',
    'log',
    'warn',
    'error',
  );
  expectMethods('clock', clock, 'a Clock', 'now', 'wallTime', 'setTimer');
  expectMethods(
    'serializer',
    options.serializer,
    'a Serializer, such as jsonSerializer()',
    'serialize',
    'deserialize',
  );
  if (backplane !== false) {
    expectMethods(
      'backplane',
      backplane,
      'a Backplane, such as memoryBackplane(), or false',
      'open',
    );
  }

  const { keyContext, tracker } = options;
  if (tracker !== undefined && tracker !== false && !hasMethods(tracker, 'attach', 'observe'))
    throw new ConfigurationError('`tracker` must be the result of trackPostgres(), or false.');
  const store = toStore(options);
  const requireStore = toBoolean(options.requireStore ?? false, 'requireStore');
  if (requireStore && !store) {
    throw new ConfigurationError(
      '`requireStore` is on, but neither `redis` nor `store` is set. Set one of them.',
    );
  }
  const sink = logger === false ? undefined : (logger ?? defaultLogger);
  const mode = toMode(options.mode ?? 'on');
  const node = new NodeContext(name, clock, toLimits(options.limits ?? {}), sink, mode);
  const settings: Settings = {
    node,
    nodeId: toText(options.nodeId ?? `${hostname()}:${process.pid}`, 'nodeId'),
    keyPrefix: keyPrefix === '' ? '' : toText(keyPrefix, 'keyPrefix'),
    store,
    memory: toMemory(options.memory ?? {}),
    recovery: toRecovery(autoRecovery ?? {}),
    breakers: {
      l2: toBreaker('l2', circuitBreaker.l2),
      backplane: toBreaker('backplane', circuitBreaker.backplane),
    },
    ignoresNotices: toBoolean(options.ignoreIncomingNotices ?? false, 'ignoreIncomingNotices'),
    requireStore,
    tenants: new Tenants(
      options.tenant === undefined ? undefined : toFunction(options.tenant, 'tenant'),
      node.log,
    ),
    keyContext: keyContext === undefined ? undefined : toFunction(keyContext, 'keyContext'),
    tracker,
    hashesDerivedKeys: toBoolean(options.hashDerivedKeys ?? false, 'hashDerivedKeys'),
    sendsCacheStatus: toBoolean(options.cacheStatusHeader ?? false, 'cacheStatusHeader'),
    shutdownGrace: toMilliseconds(options.shutdownGrace ?? '5s', 'shutdownGrace'),
    replicaLag: toMilliseconds(replicaLag, 'replicaLag') && toPeriod(replicaLag, 'replicaLag'),
  };
  warnOfMisreadings(options, 'the module options', node.log);
  if (options.redis) for (const text of warningsOfTarget(options.redis)) node.log.warnOnce(text);
  return settings;
}

/** For options that take an object or `false`, which comes from an env file as text. */
function refuseText(options: object, group = ''): void {
  for (const [name, value] of Object.entries(options)) {
    if (typeof value === 'string')
      throw invalid(group + name, 'an object or false', value, (other) => other === false);
  }
}

function expectMethods(name: string, value: unknown, expected: string, ...methods: string[]): void {
  if (value !== undefined && !hasMethods(value, ...methods)) throw invalid(name, expected, value);
}

function toStore({ redis, store }: RuntimeOptions): SharedStore | undefined {
  if (redis === undefined) {
    // The value is left out of the message: it may be a URL with a password.
    if (store === undefined || hasMethods(store, 'open')) return store;
    throw new ConfigurationError(
      '`store` must be the result of memoryStore(), fileStore() or the like. For Redis, use `redis`.',
    );
  }
  if (store !== undefined)
    throw new ConfigurationError('`redis` and `store` are both set. Keep one of them.');
  return redisStore(redis);
}

function toLimits(given: Partial<SizeLimits>): SizeLimits {
  const names = Object.keys(DEFAULT_LIMITS) as (keyof SizeLimits)[];
  checkNames(given, names, 'limits');
  const limits = { ...DEFAULT_LIMITS };
  limits.maxTagsInMemory = given.maxInvalidatedTags ?? limits.maxTagsInMemory;
  for (const name of names) {
    // Derived keys need room for a name and a hash.
    limits[name] = toInteger(
      given[name] ?? limits[name],
      `limits.${name}`,
      name === 'maxKeyLength' ? 100 : 1,
    );
  }
  limits.maxTagsInMemory = Math.min(limits.maxTagsInMemory, limits.maxInvalidatedTags);
  return limits;
}

function toMemory(given: MemoryOptions | MemoryTier): MemorySettings {
  const isCustom = hasMethods(given, 'get');
  if (isCustom) {
    expectMethods(
      'memory',
      given,
      'a MemoryTier, with get, set, delete, clear and values',
      'set',
      'delete',
      'clear',
      'values',
    );
  }
  const options = isCustom ? {} : (given as MemoryOptions);
  checkNames(options, ['maxEntries', 'maxSize', 'sweepInterval', 'sweepBatch'], 'memory');
  return {
    custom: isCustom ? (given as MemoryTier) : undefined,
    maxEntries: toInteger(options.maxEntries ?? 100_000, 'memory.maxEntries'),
    maxSize: toInteger(options.maxSize ?? 128 * 1024 * 1024, 'memory.maxSize'),
    sweepInterval: toPeriod(options.sweepInterval ?? '1s', 'memory.sweepInterval'),
    sweepBatch: toInteger(options.sweepBatch ?? 1000, 'memory.sweepBatch'),
  };
}

function toRecovery(given: NonNullable<RuntimeOptions['autoRecovery']>): RecoverySettings {
  const options = given === false ? {} : given;
  checkNames(options, ['maxPending', 'retryDelay', 'maxRetries'], 'autoRecovery');
  const { maxRetries = Infinity } = options;
  return {
    maxPending:
      given === false ? 0 : toInteger(options.maxPending ?? 10_000, 'autoRecovery.maxPending'),
    retryDelay: toPeriod(options.retryDelay ?? '500ms', 'autoRecovery.retryDelay'),
    maxRetries:
      maxRetries === Infinity ? Infinity : toInteger(maxRetries, 'autoRecovery.maxRetries'),
  };
}

function toBreaker(target: string, given: BreakerOptions | false = {}): BreakerSettings {
  const group = `circuitBreaker.${target}`;
  const options = given === false ? {} : given;
  checkNames(options, ['threshold', 'openFor'], group);
  return {
    threshold: given === false ? Infinity : toInteger(options.threshold ?? 3, `${group}.threshold`),
    openFor: toPeriod(options.openFor ?? '2s', `${group}.openFor`),
  };
}
