#!/usr/bin/env node
// The command `hybrid-cache-postgres`. It only reads the database.
import { parseArgs } from 'node:util';
import { messageOf } from '../support/errors.js';
import type { Catalog } from './database/catalog.js';
import { Connections } from './database/connections.js';
import { dropAll } from './database/objects.js';
import { readCatalog } from './database/schema-watch.js';
import { parseOptions } from './options.js';

const USAGE = `Usage: hybrid-cache-postgres <command> [options]

  install   Prints the SQL that installs or updates the triggers.
  remove    Prints the SQL that removes all that was installed.
  status    Lists each table. Exits with 1 if one lacks its triggers, or there is none.

  --url <url>        The database. Default: DATABASE_URL.
  --table <name>     As the \`tables\` option. It can be repeated.
  --exclude <name>   As the \`exclude\` option. It can be repeated.`;

const script = (statements: readonly string[]): string =>
  [...new Set(statements)].map((statement) => `${statement};`).join('\n\n');

const NO_TABLES =
  'no table is chosen. Run your migrations first, or name a schema that is not on the search path, as in --table "shop.*"';

function status(catalog: Catalog): string {
  const { relations, installations } = catalog;
  const tables = relations.filter(({ definition }) => definition === undefined);
  const problem = tables.some(({ isChosen }) => isChosen) ? catalog.problem : NO_TABLES;
  const width = Math.max(0, ...tables.map(({ label }) => label.length));
  const lines = tables.map((table) => {
    const keys = table.columns.filter(({ type, rank }) => type && rank !== undefined);
    const isOutdated = installations.some(({ label }) => label === table.label);
    const tracked = `tracked ${keys.length > 0 ? `by ${keys.map(({ name }) => name).join(', ')}` : 'as a whole'}`;
    const state = table.problem
      ? `not tracked: ${table.problem}`
      : tracked + (isOutdated ? '. It has a newer key: install again to use it' : '');
    return `${table.label.padEnd(width)}  ${state}`;
  });
  if (problem ?? installations.some(({ state }) => state !== 'outdated')) process.exitCode = 1;
  return [...(problem ? [`Nothing is tracked: ${problem}.`] : []), ...lines].join('\n');
}

const COMMANDS = new Map<string, (catalog: Catalog) => string>([
  ['install', (catalog) => script([...catalog.outboxStatements(false), ...catalog.allTriggers])],
  ['remove', ({ home }) => script(dropAll(home))],
  ['status', status],
]);

async function main(): Promise<string> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      url: { type: 'string' },
      table: { type: 'string', multiple: true },
      exclude: { type: 'string', multiple: true },
      help: { type: 'boolean', short: 'h' },
    },
  });
  if (values.help) return USAGE;
  const command = positionals.length === 1 && COMMANDS.get(positionals[0]);
  if (!command) throw new Error(USAGE);
  const connection = values.url ?? process.env.DATABASE_URL;
  if (!connection) throw new Error('Name the database with --url, or set DATABASE_URL.');
  const [config, choice] = parseOptions({
    connection,
    tables: values.table,
    exclude: values.exclude,
  });
  const connections = new Connections(config, 1, 10_000);
  const catalog = await readCatalog(connections, choice).finally(() => connections.close());
  const unknown = choice.tables?.find((name) => !name.endsWith('.*') && !catalog.named(name));
  if (unknown) throw new Error(`There is no table "${unknown}". Names are case-sensitive.`);
  return command(catalog);
}

main().then(console.log, (error: unknown) => {
  console.error(messageOf(error));
  process.exitCode = 2;
});
