import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { hasMethods } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';

/** A URL, ioredis options, or a client of the app's, whose settings are copied. */
export type RedisTarget = string | RedisOptions | Redis | Cluster;

const URL_EXAMPLE = 'redis://user:password@host:6379/0, or rediss:// for TLS';

/** No message here quotes the target, which may hold a password. */
export function checkTarget(target: unknown): asserts target is RedisTarget {
  if (typeof target === 'string') return checkUrl(target.trim());
  if (typeof target !== 'object' || target === null || Array.isArray(target)) {
    throw new ConfigurationError('`redis` must be a URL, ioredis options or an ioredis client.');
  }
  if (hasMethods(target, 'duplicate') && !hasMethods(target, 'defineCommand')) {
    throw new ConfigurationError(
      '`redis` is a client, but not from ioredis. Pass its URL instead.',
    );
  }
  if ('url' in target) {
    throw new ConfigurationError('ioredis has no `url` option. Pass the URL itself as `redis`.');
  }
}

function checkUrl(text: string): void {
  const refuse = (problem: string): never => {
    throw new ConfigurationError(
      `The \`redis\` URL ${problem}. It should look like ${URL_EXAMPLE}.`,
    );
  };
  if (text === '') {
    throw new ConfigurationError(
      '`redis` is empty. Set it to a URL, or leave it undefined to run in one process.',
    );
  }
  if (!/^rediss?:\/\//.test(text)) refuse('does not start with redis:// or rediss://');
  if (!URL.canParse(text))
    refuse('has a bad host or port, or a password that is not percent-encoded');
  const { hostname, pathname, username, password } = new URL(text);
  if (hostname === '') refuse('has no host');
  if (!/^(\/\d*)?$/.test(pathname)) refuse('has a path that is not a database number');
  try {
    decodeURIComponent(`${username}:${password}`);
  } catch {
    refuse('has a % in its password that is not written as %25');
  }
}

/**
 * A client of our own for the target. Left to its defaults, ioredis queues commands while Redis is
 * down, waits for ever while it hangs, and sends a command again when its reply is lost.
 */
export function createClient(
  target: RedisTarget,
  timeout: number,
): { client: Redis | Cluster; keyPrefix: string } {
  const patience = Math.max(3000, 2 * timeout);
  const retryStrategy = (attempt: number): number => Math.min(50 * attempt, 500);
  const own = {
    keyPrefix: '',
    autoResendUnfulfilledCommands: false,
    autoResubscribe: false,
    enableAutoPipelining: false,
    maxRetriesPerRequest: 0,
    commandTimeout: undefined,
    socketTimeout: patience,
    connectTimeout: patience,
    disconnectTimeout: 0,
    // A primary that was demoted behind one address: connect again to reach the new one.
    reconnectOnError: (error: Error): boolean => error.message.includes('READONLY'),
  };
  const connection = { enableOfflineQueue: false, lazyConnect: false };

  if (isCluster(target)) {
    const { keyPrefix, redisOptions } = target.options;
    const client = target.duplicate([], {
      ...connection,
      keyPrefix: '',
      enableAutoPipelining: false,
      scaleReads: 'master',
      retryDelayOnFailover: 0,
      retryDelayOnClusterDown: 0,
      slotsRefreshInterval: target.options.slotsRefreshInterval ?? 2000,
      clusterRetryStrategy: retryStrategy,
      redisOptions: { ...redisOptions, ...own },
    });
    return { client, keyPrefix: keyPrefix || redisOptions?.keyPrefix || '' };
  }

  const given =
    typeof target === 'string'
      ? new Redis(target.trim(), { lazyConnect: true }).options
      : hasMethods(target, 'duplicate')
        ? (target as Redis).options
        : (target as RedisOptions);
  const sentinel = given.sentinels && {
    failoverDetector: true,
    sentinelCommandTimeout: given.sentinelCommandTimeout ?? patience,
    sentinelRetryStrategy: retryStrategy,
  };
  const client = new Redis({
    ...given,
    ...own,
    ...connection,
    ...sentinel,
    retryStrategy,
  } as never);
  return { client, keyPrefix: given.keyPrefix ?? '' };
}

function isCluster(target: RedisTarget): target is Cluster {
  return (target as Partial<Cluster>).isCluster === true;
}
