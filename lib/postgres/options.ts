import type { ClientConfig } from 'pg';
import { checkNames, invalid, toBoolean, toText } from '../support/checks.js';
import { ConfigurationError } from '../support/errors.js';
import type { TableChoice } from './database/catalog.js';
import type { PostgresOptions } from './types.js';

export function parseOptions(
  options: PostgresOptions,
): [config: ClientConfig, choice: TableChoice, installs: boolean] {
  checkNames(
    options,
    ['connection', 'tables', 'exclude', 'install', 'safeFunctions', 'keys'],
    'trackPostgres()',
  );
  const {
    connection,
    tables,
    exclude = [],
    install = false,
    safeFunctions = [],
    keys = [],
  } = options;
  const config = toConfig(connection);
  const query = new URLSearchParams(/\?([^#]*)/.exec(config.connectionString ?? '')?.[1]);
  return [
    config,
    {
      tables: tables === undefined ? undefined : toNames(tables, 'tables'),
      exclude: toNames(exclude, 'exclude'),
      safeFunctions: toNames(safeFunctions, 'safeFunctions').map((name) =>
        name.replace(/"|\(\)$/g, ''),
      ),
      keys: toNames(keys, 'keys'),
      urlSchema: query.get('schema') ?? undefined,
    },
    toBoolean(install, 'install'),
  ];
}

/** The value is left out of the message: it may hold a password. */
function toConfig(connection: unknown): ClientConfig {
  if (typeof connection === 'string' && /^(\/|\w+:\/)/.test(connection))
    return { connectionString: connection };
  const isPlain = typeof connection === 'object' && connection !== null && !('query' in connection);
  if (isPlain && !Array.isArray(connection) && !(connection instanceof URL)) return connection;
  throw new ConfigurationError(
    "`connection` must be a URL such as 'postgres://user@host/database', or pg's options. " +
      'If it comes from an environment variable, check that the variable is set by then.',
  );
}

function toNames(names: unknown, option: string): string[] {
  if (!Array.isArray(names)) throw invalid(option, 'an array of names', names);
  return names.map((name) => toText(name, `${option}[]`));
}
