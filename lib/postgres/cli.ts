#!/usr/bin/env node
// The command `hybrid-cache-postgres`. It only reads the database.
import { parseArgs } from 'node:util';
import { messageOf } from '../support/errors.js';
import type { Catalog } from './database/catalog.js';
import { Connections } from './database/connections.js';
import { readCatalog } from './database/schema-watch.js';
import { printInstall, printRemove } from './database/scripts.js';
import { aboutUnknownExcludes, parseOptions } from './options.js';
import { status } from './status.js';

const USAGE = `Usage: hybrid-cache-postgres <command> [options]

  install   Prints the SQL that installs or upgrades the triggers. It skips what is current.
  remove    Prints the SQL that removes all that was installed.
  status    Checks the tables, the outbox, roles and publications. Exits with 1 on a fault.

  --url <url>        The database. Default: DATABASE_URL.
  --table <name>     As the \`tables\` option. It can be repeated.
  --exclude <name>   As the \`exclude\` option. It can be repeated.
  --key <name>       As the \`keys\` option. It can be repeated.`;

type Command = (catalog: Catalog, connections: Connections) => string | Promise<string>;

const COMMANDS = new Map<string, Command>([
  ['install', (catalog) => printInstall(catalog, catalog.installations)],
  [
    'remove',
    ({ home, facts }) => printRemove(home.outbox?.schema ?? facts.triggerSchemas[0] ?? home.schema),
  ],
  [
    'status',
    async (catalog, connections) => {
      const { text, hasFaults } = await status(catalog, connections);
      if (hasFaults) process.exitCode = 1;
      return text;
    },
  ],
]);

async function main(): Promise<string> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      url: { type: 'string' },
      table: { type: 'string', multiple: true },
      key: { type: 'string', multiple: true },
      exclude: { type: 'string', multiple: true },
      help: { type: 'boolean', short: 'h' },
    },
  });
  if (values.help) return USAGE;
  const command = positionals.length === 1 && COMMANDS.get(positionals[0]);
  if (!command) throw new Error(USAGE);
  const connection = values.url ?? process.env.DATABASE_URL;
  if (!connection) throw new Error('Name the database with --url, or set DATABASE_URL.');
  const { config, choice, warnings } = parseOptions({
    connection,
    tables: values.table,
    exclude: values.exclude,
    keys: values.key,
  });
  for (const text of warnings) console.warn(text);
  const connections = new Connections(config, 1, 10_000);
  try {
    const catalog = await readCatalog(connections, choice);
    for (const text of aboutUnknownExcludes(choice, catalog)) console.warn(text);
    const unknown = choice.tables?.find((name) => !name.endsWith('.*') && !catalog.named(name));
    if (unknown) throw new Error(`There is no table "${unknown}". Names are case-sensitive.`);
    const [key] = catalog.unknownKeys;
    if (key) throw new Error(`${key}.`);
    return await command(catalog, connections);
  } finally {
    await connections.close();
  }
}

main().then(console.log, (error: unknown) => {
  console.error(messageOf(error));
  process.exitCode = 2;
});
