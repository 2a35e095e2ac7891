// Reads the `connection` option. No message here quotes its value, which may hold a password.
import type { ClientConfig } from 'pg';
import { aboutIgnored, optionMeantBy, readUrl, type Synonyms } from '../support/addresses.js';
import { ConfigurationError } from '../support/errors.js';
import { unquoted } from '../support/spellings.js';

export interface ConnectionSetting {
  readonly config: ClientConfig;
  /** The schema that a Prisma URL names. */
  readonly urlSchema: string | undefined;
  readonly warnings: readonly string[];
}

type Given = Record<string, unknown>;

const SYNONYMS: Synonyms = {
  host: /^(hostname|hostaddr|server)$/,
  port: /^port$/,
  user: /^(username|uid)$/,
  password: /^(pass|passwd|pwd)$/,
  database: /^(db|dbname|databasename)$/,
  ssl: /^(tls|usessl|sslmode)$/,
};
const URL_SYNONYMS: Synonyms = {
  ...SYNONYMS,
  ssl: /^(tls|usessl)$/,
  sslmode: /^sslmode$/,
  schema: /^(currentschema|searchpath)$/,
};
const ADDRESSES = ['connectionString', 'host', 'database'];

const isUrl = (value: unknown): value is string =>
  typeof value === 'string' && /^postgres(ql)?:\/\//i.test(unquoted(value));

export function readConnection(connection: unknown): ConnectionSetting {
  const given = toOptions(connection);
  const config = { ...given };
  const ofStrays = takeStrayUrls(config);
  const text = typeof config.connectionString === 'string' ? config.connectionString : '';
  const { url, query, warnings } = readUrl(text, 'connection');
  if (text) config.connectionString = url;
  return {
    // The app's own object is kept where it can be, since the app may fill it in before it boots.
    config: ofStrays.length === 0 && url === text ? given : config,
    urlSchema: query.get('schema') ?? undefined,
    warnings: [
      ...ofStrays,
      ...warnings,
      ...ignoredOptions(config),
      ...ignoredParameters(url, query),
    ],
  };
}

function toOptions(connection: unknown): Given {
  if (typeof connection === 'string' && /^(\/|\w+:\/)/.test(unquoted(connection)))
    return { connectionString: connection };
  const isPlain = typeof connection === 'object' && connection !== null && !('query' in connection);
  if (isPlain && !Array.isArray(connection) && !(connection instanceof URL)) {
    // Knex has pg's options under `connection`, which pg would take for an open connection.
    const { connection: inner } = connection as Given;
    return (inner?.constructor === Object ? inner : connection) as Given;
  }
  throw new ConfigurationError(
    "`connection` must be a URL such as 'postgres://user@host/database', or pg's options. " +
      'If it comes from an environment variable, check that the variable is set by then.',
  );
}

/**
 * Takes out each URL under another name than pg's, such as TypeORM's `url`, and gives its warning.
 * Where nothing else names a database the URL is used, or the triggers would go into pg's default one.
 */
function takeStrayUrls(config: Given): string[] {
  const strays = Object.entries(config).filter(
    ([name, value]) => name !== 'connectionString' && isUrl(value),
  );
  return strays.map(([name, url]) => {
    delete config[name];
    if (name !== 'host' && ADDRESSES.some((address) => config[address]))
      return aboutIgnored(name, '`connection`', 'To use that URL, pass it as `connectionString`');
    config.connectionString = url;
    return `\`${name}\` in \`connection\` is no option of pg for a URL, and is taken for \`connectionString\`. Rename it.`;
  });
}

/** Names that stand for nothing of pg's are passed over, since an ORM's options have many. */
function ignoredOptions(config: Given): string[] {
  return Object.keys(config).flatMap((name) => {
    const meant = optionMeantBy(name, SYNONYMS);
    if (!meant || !config[name] || config[meant] !== undefined) return [];
    return aboutIgnored(name, '`connection`', `Write \`${meant}\``);
  });
}

function ignoredParameters(url: string, query: URLSearchParams): string[] {
  // A `socket:` URL has its database in `?db=`.
  if (!isUrl(url)) return [];
  return [...new Set(query.keys())].flatMap((name) => {
    const meant = name === 'database' ? name : optionMeantBy(name, URL_SYNONYMS);
    if (!meant) return [];
    const remedy =
      meant === 'database' ? "Name the database in the URL's path" : `Write \`${meant}\``;
    return aboutIgnored(name, 'the `connection` URL', remedy);
  });
}
