import { isIP } from 'node:net';
import { Redis, type Cluster, type RedisOptions } from 'ioredis';
import { aboutIgnored, optionMeantBy, readUrl, type Synonyms } from '../../support/addresses.js';
import { hasMethods } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { unquoted } from '../../support/spellings.js';
import { resolveSeeds, startupNodesOf, type Address } from './seeds.js';
import { isDemotion } from './transport/diagnosis.js';

/** A URL, ioredis options, or a client of the app's, whose settings are copied. */
export type RedisTarget = string | RedisOptions | Redis | Cluster | RedisLikeClient;

/** A client of a fork of ioredis, such as iovalkey. */
export interface RedisLikeClient {
  readonly options: object;
  /** Only shows that it is a client. It is not called. */
  duplicate(...args: never[]): unknown;
  /** Only shows that it is of the ioredis family. It is not called. */
  defineCommand(...args: never[]): unknown;
}

export interface Endpoints {
  /** Names the server in log lines. It holds no credentials. */
  readonly description: string;
  readonly keyPrefix: string;
  readonly database: number;
  /** How long a server may stay silent. */
  readonly maxSilence: number;
  /** How often a Cluster's slots are read. */
  readonly refreshEvery: number;
  /** The one address that was given. Undefined for a Cluster client. */
  readonly address: Address | undefined;
  /** Where to ask for a Cluster's slots. */
  seeds(): Promise<Address[]>;
  /** From the address that a Cluster announces to the one that this process can reach. */
  translate(announced: Address): Address;
  optionsFor(address: Address): RedisOptions;
  /** As the app has them now. ioredis's users rotate a token by changing their client's options. */
  credentials(): Credentials;
}

export const CREDENTIALS = [
  'username',
  'password',
  'sentinelUsername',
  'sentinelPassword',
] as const;
type Credentials = Pick<RedisOptions, (typeof CREDENTIALS)[number]>;

const OWN_ADDRESSES = ['host', 'path', 'sentinels'];
/** How node-redis, valkey-glide and wrappers of ioredis name a server. */
const FOREIGN_ADDRESSES = [
  'socket',
  'rootNodes',
  'sentinelRootNodes',
  'addresses',
  'nodes',
  'uri',
  'hostname',
];
const SYNONYMS: Synonyms = {
  db: /^(database|dbindex|dbnumber|defaultdatabase)$/,
  tls: /^(use|enable)?(ssl|tls)(mode|enabled)?$|^secure$/,
  username: /^user$/,
  password: /^(pass|pwd|auth|authpass)$/,
  keyPrefix: /^(prefix|namespace)$/,
  connectionName: /^clientname$/,
};
/** The options of ioredis that take text and have no default, so that a client does not list them. */
const UNLISTED = [
  ...CREDENTIALS,
  'tls',
  'path',
  'commandTimeout',
  'socketTimeout',
  'blockingTimeout',
  'sentinelCommandTimeout',
];
const SLOTS_REFRESH = 2000;
const URL_EXAMPLE = 'redis://user:password@host:6379/0, or rediss:// for TLS';

/** No message here quotes the target, which may hold a password. */
export function checkTarget(target: unknown): asserts target is RedisTarget {
  const url = urlOf(target);
  if (url !== undefined) return checkUrl(unquoted(url));
  if (typeof target !== 'object' || target === null || Array.isArray(target)) {
    throw new ConfigurationError('`redis` must be a URL, ioredis options or an ioredis client.');
  }
  const isClient = hasMethods(target, 'duplicate') || hasMethods(target, 'get', 'set');
  if (isClient && !hasMethods(target, 'defineCommand')) {
    throw new ConfigurationError(
      '`redis` is a client, but not from ioredis. Pass its URL instead.',
    );
  }
  if ('url' in target) {
    throw new ConfigurationError('ioredis has no `url` option. Pass the URL itself as `redis`.');
  }
  // ioredis would pass over these, and dial localhost.
  const foreign = FOREIGN_ADDRESSES.find((name) => Reflect.get(target, name) !== undefined);
  if (foreign && !isClient && !OWN_ADDRESSES.some((name) => Reflect.get(target, name))) {
    throw new ConfigurationError(
      `\`redis\` has \`${foreign}\`, which is an option of another Redis client. Pass a URL, or ioredis's \`host\` and \`port\`. For a Cluster, pass an ioredis \`Cluster\`.`,
    );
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
  // What comes before such a character would be taken for the host.
  const cut = /^[^#]*(#).*@|^rediss?:\/\/[^/?@]*(?:(\?)[^=]*|(\/)[^?]*)@/
    .exec(text)
    ?.slice(1)
    .join('');
  if (cut) refuse(`has a ${cut} in its password that is not written as ${encodeURIComponent(cut)}`);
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

/** The URL that a target is, or has as its `host`, where a failed look-up would log the password. */
function urlOf(target: unknown): string | undefined {
  if (typeof target === 'string') return target;
  const { host } = Object(target) as { host?: unknown };
  return typeof host === 'string' && /^rediss?:\/\//.test(unquoted(host)) ? host : undefined;
}

/** The options that ioredis has, or would have, for a target. */
function optionsOf(target: RedisTarget): RedisOptions {
  if (isCluster(target)) return target.options.redisOptions ?? {};
  if (hasMethods(target, 'duplicate')) return (target as Redis).options;
  const url = urlOf(target);
  if (url === undefined) return target as RedisOptions;
  const rest = typeof target === 'string' ? {} : (target as RedisOptions);
  return new Redis(readUrl(url, 'redis').url, { ...rest, lazyConnect: true }).options;
}

/** The warnings for what a target says and ioredis passes over. */
export function warningsOfTarget(target: RedisTarget): string[] {
  const given = optionsOf(target) as Record<string, unknown>;
  const known = [...Object.keys(new Redis({ lazyConnect: true }).options), ...UNLISTED];
  const url = urlOf(target);
  const { query, warnings } = readUrl(url ?? '', 'redis');
  const warn = (name: string, remedy: string): void =>
    void warnings.push(aboutIgnored(name, '`redis`', remedy));
  const holds = (option: string, value: unknown): boolean =>
    option === 'tls'
      ? !tlsOf(given) === !tlsOf({ tls: value } as RedisOptions)
      : String(given[option]) === String(value);

  for (const [name, value] of Object.entries(given)) {
    const meant = optionMeantBy(name, SYNONYMS, known);
    if (!meant || !value || holds(meant, value)) continue;
    warn(name, meant === 'tls' ? 'For TLS, use rediss:// or `tls`' : `Write \`${meant}\``);
  }
  // What follows a password in the query may be a part of it, and is not named.
  let mayBeSecret = false;
  for (const [name, value] of query) {
    if (known.includes(name)) {
      if (!holds(name, value)) warn(name, 'The rest of the URL overrules it, or its value is bad');
    } else if (!optionMeantBy(name, SYNONYMS, known)) {
      warn(mayBeSecret || value.includes('@') ? '…' : name, 'Remove it from the URL');
    }
    mayBeSecret ||= /pass|pwd|auth|token|secret/i.test(name);
  }
  return warnings;
}

/** How to reach the servers of a target. */
export function endpointsOf(target: RedisTarget, timeout: number): Endpoints {
  const maxSilence = Math.max(3000, 2 * timeout);
  const shared = { maxSilence, refreshEvery: SLOTS_REFRESH };
  if (isCluster(target)) return { ...shared, ...clusterEndpoints(target, maxSilence) };

  const given = optionsOf(target);
  const { sentinels, name, path, host = 'localhost', port = 6379 } = given;
  const address = { host, port: Number(port) };
  const options = { ...given, ...ownOptions(given, maxSilence) };
  return {
    ...shared,
    description: sentinels
      ? `Redis (Sentinel group "${name}")`
      : `Redis at ${path ?? `${host}:${port}`}`,
    keyPrefix: given.keyPrefix ?? '',
    database: databaseOf(given),
    address,
    seeds: () => Promise.resolve([address]),
    translate: translatorOf(given.natMap),
    credentials: () => given,
    optionsFor: (other) =>
      other === address ? options : { ...options, ...other, ...pinnedTls(given, other) },
  };
}

/** The user's Cluster client is read for its settings. Its own routing would share one fate among all shards. */
function clusterEndpoints(
  target: Cluster,
  maxSilence: number,
): Omit<Endpoints, 'maxSilence' | 'refreshEvery'> & Partial<Endpoints> {
  const { keyPrefix, redisOptions, natMap, slotsRefreshInterval } = target.options;
  const startup = startupNodesOf(target);
  // A startup node may hold the password, the user or both.
  const [first = {}] = startup;
  const given = { ...redisOptions, tls: redisOptions?.tls ?? first.tls } as RedisOptions;
  const options = { ...given, ...ownOptions(given, maxSilence) };
  return {
    description: 'Redis Cluster',
    keyPrefix: keyPrefix || given.keyPrefix || '',
    database: databaseOf(given),
    ...(slotsRefreshInterval && { refreshEvery: slotsRefreshInterval }),
    address: undefined,
    seeds: () => resolveSeeds(startup, target.options),
    translate: translatorOf(natMap),
    credentials: () => ({
      username: first.username || target.options.redisOptions?.username,
      password: first.password || target.options.redisOptions?.password,
    }),
    optionsFor: ({ host, port }) => ({ ...options, host, port }),
  };
}

function translatorOf(natMap: RedisOptions['natMap']): Endpoints['translate'] {
  return (announced) => {
    const key = `${announced.host}:${announced.port}`;
    return (typeof natMap === 'function' ? natMap(key) : natMap?.[key]) ?? announced;
  };
}

/**
 * Left to its defaults, ioredis queues commands while Redis is down, waits for ever while it hangs,
 * and sends a command again when its reply is lost.
 */
function ownOptions(given: RedisOptions, maxSilence: number): RedisOptions {
  const retryStrategy = (attempt: number): number => Math.min(50 * attempt, 500);
  const sentinel = given.sentinels && {
    failoverDetector: true,
    sentinelCommandTimeout: given.sentinelCommandTimeout ?? maxSilence,
    sentinelRetryStrategy: retryStrategy,
  };
  return {
    keyPrefix: '',
    tls: tlsOf(given),
    db: databaseOf(given),
    autoResendUnfulfilledCommands: false,
    autoResubscribe: false,
    enableAutoPipelining: false,
    enableOfflineQueue: false,
    lazyConnect: false,
    stringNumbers: false,
    maxRetriesPerRequest: 0,
    commandTimeout: undefined,
    socketTimeout: undefined,
    connectTimeout: maxSilence,
    disconnectTimeout: 0,
    retryStrategy,
    reconnectOnError: isDemotion,
    // Our handshake says why a server is not ready, where ioredis would wait for it in silence.
    // ioredis 5 needs its check all the same, or it is ready before it has logged in.
    ...(logsInFirst() && { enableReadyCheck: false }),
    // In a handoff, ioredis swaps the socket and holds commands back, behind our own writer's back.
    maintNotifications: 'disabled',
    ...sentinel,
  } as RedisOptions;
}

/** From version 6, which also has the `protocol` option. */
function logsInFirst(): boolean {
  return 'protocol' in new Redis({ lazyConnect: true }).options;
}

/** ioredis would take any text, such as `'false'` from an env file, for a yes. */
function tlsOf({ tls }: RedisOptions): RedisOptions['tls'] {
  if (typeof tls !== 'string') return tls;
  return /^(false|0|no|off|)$/i.test(unquoted(tls)) ? undefined : {};
}

/** ioredis would take a database that is not a number for database 0. */
function databaseOf({ db }: RedisOptions): number {
  // `Number(process.env.REDIS_DB)` is NaN where that is unset, which ioredis 6 takes for no choice too.
  const database = Number(db || 0);
  if (Number.isSafeInteger(database) && database >= 0) return database;
  throw new ConfigurationError('The `db` of `redis` must be a whole number from 0 up.');
}

/** A node that is announced by its IP address has a certificate for the name that the user gave. */
function pinnedTls(given: RedisOptions, other: Address): RedisOptions {
  const [tls, { host }] = [tlsOf(given), given];
  if (!tls || !host || isIP(host) || !isIP(other.host)) return {};
  return { tls: { servername: host, ...(typeof tls === 'object' && tls) } };
}

function isCluster(target: RedisTarget): target is Cluster {
  return (target as Partial<Cluster>).isCluster === true;
}
