#!/usr/bin/env node
// The command `hybrid-cache`. It needs only Redis, and none of the app's code.
import { parseArgs } from 'node:util';
import { visit, type CacheAddress } from '../runtime/visit.js';
import { messageOf, StoreUnavailableError } from '../support/errors.js';
import { COMMANDS, type Command, type Flags } from './command/commands.js';
import { Exit, Failure, Output } from './command/output.js';
import { Operations } from './operations.js';

const USAGE = `Usage: hybrid-cache <command> [options]

  status                    The live nodes, their health, and the modes.
  methods [method]          Each method's figures over all nodes. For one method, its latest misses too.
  keys                      The entries in Redis. It takes --starts-with and --tenant.
  inspect <key>             One entry, and why its key last missed. It takes --tenant.
  delete <key>              Deletes a key on every node. It takes --tenant.
  delete --tag <tag>        The same for the entries with a tag,
  delete --starts-with <p>  or for the keys with a prefix that ends in a colon.
  clear                     Deletes every entry, or with --tenant that tenant's. It asks first, unless it has --yes.
  mode [on|shadow|off]      Shows the modes, or sets the cache's. With --label <method> it sets one method's,
                            with --limits that of all rate limits, and with --rule <name> one rule's.
  locks [key]               Who holds the locks, since when, and how many wait.
  limits [text]             The clients that are counted or blocked, or those whose key has that text.
  unblock <key>             Removes a client's counts and blocks. It takes --rule.

  --redis <url>             Default: REDIS_URL.
  --prefix <text>           The module's keyPrefix. Default: none.
  --cache <name>            The module's name. Default: default.
  --json                    Prints JSON in place of text.

It exits with 0 when done, 1 if it found nothing, 2 for a wrong command, 3 if Redis or a node
did not confirm or is failing, and 4 if there is no such cache or no live node.`;

const text = { type: 'string' } as const;
const flag = { type: 'boolean' } as const;
// prettier-ignore
const OPTIONS = {
  redis: text, prefix: text, cache: text, json: flag, help: { ...flag, short: 'h' },
  tenant: text, tag: text, 'starts-with': text, label: text, rule: text, limits: flag, yes: { ...flag, short: 'y' },
};

function commandFor([name, ...rest]: string[], flags: Flags): Command {
  const command = COMMANDS.get(name);
  const refuse = (problem: string): Failure =>
    new Failure(Exit.usage, `${problem} \`hybrid-cache --help\` lists the commands.`);
  if (!command) throw refuse(`There is no command "${name}".`);
  const taken = command.flags.map((one) => `--${one}`).join(', ');
  const extra = Object.keys(flags).find((given) => !command.flags.includes(given as keyof Flags));
  if (extra) throw refuse(`\`${name}\` does not take --${extra}.${taken && ` It takes ${taken}.`}`);
  if (rest.length > Number(command.argument !== 'none'))
    throw refuse(`\`${name}\` has too many arguments.`);
  if (rest.length === 0 && command.argument === 'required')
    throw refuse(`\`${name}\` needs a key.`);
  return command;
}

function noSuchCache(wanted: CacheAddress, others: Omit<CacheAddress, 'redis'>[]): Failure {
  const options = ({ keyPrefix, name }: Omit<CacheAddress, 'redis'>): string =>
    `--prefix ${JSON.stringify(keyPrefix)} --cache ${JSON.stringify(name)}`;
  const advice =
    others.length > 0
      ? `It has:${others
          .slice(0, 20)
          .map((other) => `\n  ${options(other)}`)
          .join('')}`
      : "Check the URL's database, and the module's `keyPrefix` and `name`.";
  return new Failure(Exit.noCache, `This Redis has no cache for ${options(wanted)}. ${advice}`);
}

async function main(): Promise<Exit> {
  const { values, positionals } = parseArgs({ allowPositionals: true, options: OPTIONS });
  const {
    redis = process.env.REDIS_URL,
    prefix = '',
    cache = 'default',
    json,
    help,
    ...flags
  } = values;
  if (help || positionals.length === 0) {
    console[help ? 'log' : 'error'](USAGE);
    return help ? Exit.done : Exit.usage;
  }
  const command = commandFor(positionals, flags);
  if (!redis) throw new Failure(Exit.usage, 'Name the Redis with --redis, or set REDIS_URL.');
  const address = { redis, keyPrefix: prefix, name: cache };
  const found = await visit(address);
  if (Array.isArray(found)) throw noSuchCache(address, found);

  const { runtime, settings } = found;
  const output = new Output(json === true);
  try {
    const noNode = 'No live node answers. The app is down, or is of release 0.3 or before.';
    if (!settings && command.needs === 'nodes') throw new Failure(Exit.noCache, noNode);
    if (!settings) output.note(noNode);
    if (settings?.backplane === 'other' && command.needs === 'notices') {
      const problem =
        'The nodes have a `backplane` of their own, and would not hear of this. Use the admin page.';
      throw new Failure(Exit.usage, problem);
    }
    return await command.run(
      { operations: new Operations(runtime, false), output, flags },
      positionals[1],
    );
  } finally {
    await runtime.close();
  }
}

function fail(error: unknown): Exit {
  new Output(false).note(messageOf(error));
  if (error instanceof Failure) return error.exit;
  return error instanceof StoreUnavailableError ? Exit.unconfirmed : Exit.usage;
}

// A reader such as `head` has seen enough.
process.stdout.on('error', () => process.exit(Exit.done));
// The library's sockets and timers need not hold a process open.
const keepAlive = setInterval(() => {}, 60_000);
void main()
  .catch(fail)
  .then((exit) => {
    process.exitCode = exit;
    clearInterval(keepAlive);
  });
