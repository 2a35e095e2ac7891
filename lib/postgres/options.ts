import { checkNames, invalid, toBoolean, toText } from '../support/checks.js';
import { readConnection, type ConnectionSetting } from './connection-option.js';
import type { Catalog, TableChoice } from './database/catalog.js';
import type { PostgresOptions } from './types.js';

/** The options of `trackPostgres`, checked, with their defaults filled in. */
export interface PostgresSettings extends Pick<ConnectionSetting, 'config' | 'warnings'> {
  readonly choice: TableChoice;
  readonly installs: boolean;
}

export function parseOptions(options: PostgresOptions): PostgresSettings {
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
  const { config, urlSchema, warnings } = readConnection(connection);
  const choice: TableChoice = {
    tables: tables === undefined ? undefined : toNames(tables, 'tables'),
    exclude: toNames(exclude, 'exclude'),
    safeFunctions: toNames(safeFunctions, 'safeFunctions').map((name) =>
      name.replace(/"|\(\)$/g, ''),
    ),
    keys: toNames(keys, 'keys'),
    urlSchema,
  };
  // An empty variable gives `['']`, which must not turn tracking off in silence.
  if (tables?.length === 1) toText(tables[0], 'tables[]');
  return { config, warnings, choice, installs: toBoolean(install, 'install') };
}

/** The names without the spaces and the empty parts that `split(',')` leaves. A name in double quotes keeps its spaces. */
function toNames(names: unknown, option: string): string[] {
  if (!Array.isArray(names)) throw invalid(option, 'an array of names', names);
  return names.flatMap((name) => (name === '' ? [] : toText(name, `${option}[]`).trim() || []));
}

/** The warnings for names in `exclude` that leave nothing out. The catalog knows only the schemas that may be tracked. */
export function aboutUnknownExcludes({ exclude }: TableChoice, catalog: Catalog): string[] {
  const isInSight = (name: string): boolean =>
    !name.includes('.') ||
    name.includes(',') ||
    catalog.relations.some(({ schema }) => name.replaceAll('"', '').startsWith(`${schema}.`));
  return exclude
    .filter((name) => !name.endsWith('.*') && isInSight(name) && !catalog.named(name))
    .map(
      (name) =>
        `\`exclude\` names "${name}", which does not exist yet. Each table is an item of its own, and names are case-sensitive.`,
    );
}
