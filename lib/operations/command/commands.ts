// What each command of `hybrid-cache` does.
import type { WriteResult } from '../../cache/entry/types.js';
import type { ListedEntry } from '../../cache/listing/types.js';
import type { MethodStats } from '../../node/labels.js';
import {
  describeSetting,
  ownMode,
  toMode,
  type Modes,
  type ModeSetting,
} from '../../node/modes.js';
import type { Operations, Overview } from '../operations.js';
import { Exit, Failure, type Output } from './output.js';
import { ENTRIES, LIMITS, LOCKS, METHODS, MISSES, NODES } from './tables.js';
import { ago, plural, printable, Table, type Column } from './text.js';

/** The options that only some commands take. */
export interface Flags {
  tenant?: string;
  tag?: string;
  'starts-with'?: string;
  label?: string;
  rule?: string;
  limits?: boolean;
  yes?: boolean;
}

interface Context {
  readonly operations: Operations;
  readonly output: Output;
  readonly flags: Flags;
}

export interface Command {
  readonly flags: readonly (keyof Flags)[];
  readonly argument: 'none' | 'optional' | 'required';
  /** `nodes`: it has no answer without a live node. `notices`: it invalidates, which the nodes must hear of. */
  readonly needs?: 'nodes' | 'notices';
  run(context: Context, argument: string | undefined): Promise<Exit>;
}

const table = <Row>(columns: readonly Column<Row>[], rows: readonly Row[]): string[] =>
  rows.length > 0 ? new Table(columns).lines(rows) : [];

/** With a blank line between those that have any lines. */
const sections = (...all: string[][]): string[] =>
  all.filter(({ length }) => length > 0).flatMap((lines, at) => (at > 0 ? ['', ...lines] : lines));

const aboutSetting = (part: keyof Modes, setting: ModeSetting): string =>
  printable(`${part === 'cache' ? 'Cache' : 'Rate limits'}: ${describeSetting(setting)}`);

const aboutModes = ({ cache, limits }: Modes): string[] => [
  aboutSetting('cache', cache),
  aboutSetting('limits', limits),
];

function aboutExempt(labels: readonly string[]): string[] {
  const text = `Only a mode for their own label reaches these, since they have \`verify: false\`: ${labels.join(', ')}`;
  return labels.length > 0 ? [printable(text)] : [];
}

function aboutWrongHits({ label, mismatchPath, mismatchKey, mismatchAt }: MethodStats): string[] {
  if (mismatchAt === undefined) return [];
  const where = mismatchPath ? `at ${mismatchPath}` : 'as a whole';
  return [
    printable(
      `The last wrong hit of ${label} was ${ago(mismatchAt)}, on "${mismatchKey}", and differed ${where}.`,
    ),
  ];
}

/** Figures that lack a node are not the whole answer. */
function exitFor({ silent }: Overview, output: Output): Exit {
  if (silent > 0)
    output.note(
      `${plural(silent, 'more node')} did not answer. A node that has died is listed for 30 s.`,
    );
  return silent > 0 ? Exit.unconfirmed : Exit.done;
}

async function written(output: Output, result: WriteResult, done: string): Promise<Exit> {
  if (!result.synced)
    throw new Failure(
      Exit.unconfirmed,
      'Redis or a node has not confirmed it. Run the command again.',
    );
  await output.answer(result, () => [printable(done)]);
  return Exit.done;
}

function listed(output: Output, found: number, nothing: string): Exit {
  if (found === 0) output.note(nothing);
  return found > 0 ? Exit.done : Exit.notFound;
}

async function* entriesOf({ operations, flags }: Context): AsyncGenerator<ListedEntry> {
  let cursor: string | undefined;
  do {
    const page = await operations.entries(flags['starts-with'], flags.tenant, cursor);
    yield* page.entries;
    ({ cursor } = page);
  } while (cursor !== undefined);
}

const ofTenant = ({ tenant }: Flags): string =>
  tenant === undefined ? 'of no tenant' : `of the tenant "${tenant}"`;

const status: Command = {
  flags: [],
  argument: 'none',
  needs: 'nodes',
  async run({ operations, output }) {
    const overview = await operations.overview();
    const { cache, store, modes, exempt, nodes, silent } = overview;
    await output.answer({ cache, store, modes, exempt, nodes, silent }, () =>
      sections(
        [printable(`The cache "${cache}" on ${store} has ${plural(nodes.length, 'live node')}.`)],
        [...aboutModes(modes), ...aboutExempt(exempt)],
        table(NODES, nodes),
      ),
    );
    const isFailing = nodes.some(({ faults }) => faults.length > 0);
    if (isFailing) output.note("A failing node's log names the cause and the remedy.");
    return exitFor(overview, output) || (isFailing ? Exit.unconfirmed : Exit.done);
  },
};

const methods: Command = {
  flags: [],
  argument: 'optional',
  needs: 'nodes',
  async run({ operations, output }, label) {
    const overview = await operations.overview();
    const found = overview.methods.filter((one) => one.label === (label ?? one.label));
    if (found.length === 0) {
      const what =
        label === undefined ? 'a cached method, or has made a call' : `the method "${label}"`;
      throw new Failure(Exit.notFound, `No live node has ${what}.`);
    }
    const misses = overview.misses.filter((one) => one.label === label).slice(0, 20);
    const wrong = found.flatMap(aboutWrongHits);
    await output.answer(label === undefined ? found : { ...found[0], latestMisses: misses }, () =>
      sections(table(METHODS, found), wrong, table(MISSES, misses)),
    );
    return exitFor(overview, output);
  },
};

const keys: Command = {
  flags: ['tenant', 'starts-with'],
  argument: 'none',
  async run(context) {
    const found = await context.output.list(entriesOf(context), ENTRIES);
    return listed(context.output, found, 'Redis holds no such entry.');
  },
};

const inspect: Command = {
  flags: ['tenant'],
  argument: 'required',
  async run({ operations, output, flags }, key) {
    const { tenant } = flags;
    const { entry, misses } = await operations.inspect(key!, tenant);
    const absent = printable(`Redis holds no entry "${key}" ${ofTenant(flags)}.`);
    await output.answer({ entry: entry ?? null, misses }, () =>
      sections(
        entry ? table(ENTRIES, [{ ...entry, key: key!, tenant }]) : [absent],
        table(MISSES, misses),
      ),
    );
    return entry ? Exit.done : Exit.notFound;
  },
};

const remove: Command = {
  flags: ['tenant', 'tag', 'starts-with'],
  argument: 'optional',
  needs: 'notices',
  async run({ operations, output, flags }, key) {
    const { tenant, tag, 'starts-with': startsWith } = flags;
    const isAbsent = key !== undefined && !(await operations.entry(key, tenant));
    const result = await operations.delete({ key, tag, startsWith, tenant });
    const group =
      tag === undefined ? `keys that start with "${startsWith}"` : `entries with the tag "${tag}"`;
    const done = isAbsent
      ? `Redis held no entry "${key}" ${ofTenant(flags)}. No node has one now.`
      : `Deleted ${key === undefined ? `any ${group}` : `"${key}"`} ${ofTenant(flags)}, on every node.`;
    const exit = await written(output, result, done);
    if (isAbsent) output.note('`keys` lists the entries. For a key of a tenant, add --tenant.');
    return isAbsent ? Exit.notFound : exit;
  },
};

const clear: Command = {
  flags: ['tenant', 'yes'],
  argument: 'none',
  needs: 'notices',
  async run({ operations, output, flags }) {
    const what =
      flags.tenant === undefined ? 'every entry of the cache' : `every entry ${ofTenant(flags)}`;
    if (!flags.yes && !(await output.confirm(`Delete ${what}? Each will be loaded again.`)))
      throw new Failure(Exit.usage, 'Nothing was deleted. Answer "y" on a terminal, or add --yes.');
    return written(output, await operations.clear(flags.tenant), `Deleted ${what}, on every node.`);
  },
};

const mode: Command = {
  flags: ['label', 'limits', 'rule'],
  argument: 'optional',
  async run({ operations, output, flags: { label, limits, rule } }, given) {
    const part = limits || rule !== undefined ? 'limits' : 'cache';
    if (label !== undefined && part === 'limits')
      throw new Failure(Exit.usage, '--label is for the cache. For a rate limit, use --rule.');
    const [name, wanted] = [label ?? rule, given === undefined ? given : toMode(given)];
    const { modes, methods: before } = await operations.overview(wanted && 'any');
    if (!wanted) {
      await output.answer(modes, () => aboutModes(modes));
      return Exit.done;
    }
    const change = await operations.setMode(part, wanted, name);
    await output.answer(change, () => [
      aboutSetting(part, change),
      printable(`Before: ${describeSetting(modes[part])}`),
      ...aboutExempt(change.exempt),
    ]);
    const isSwitchedOn = (one: MethodStats): boolean =>
      part === 'cache' && one.mode !== 'on' && (ownMode(change, one.label) ?? change.mode) === 'on';
    for (const line of before.filter(isSwitchedOn).flatMap(aboutWrongHits))
      output.note(
        `${line} It is now served. Unless you have fixed it and deleted its entries, set it back.`,
      );
    output.note('Nodes of release 0.3 and before do not follow a mode.');
    if (!change.synced)
      throw new Failure(
        Exit.unconfirmed,
        'A node has not confirmed it, and will follow when it reaches Redis.',
      );
    // A misspelt name that is being taken back is no mistake.
    if (change.known || (wanted === 'on' && ownMode(modes[part], name))) return Exit.done;
    const advice =
      label === undefined
        ? `a rule named "${rule}". Only a rule with a \`name\` has a mode of its own: --limits sets that of all`
        : `the method "${label}". Check its spelling`;
    throw new Failure(Exit.notFound, `The mode is set, but no live node has met ${advice}.`);
  },
};

const locks: Command = {
  flags: [],
  argument: 'optional',
  async run({ operations, output }, key) {
    const one = async function* (): ReturnType<Operations['locks']> {
      const lock = await operations.lock(key!);
      if (lock) yield lock;
    };
    const found = await output.list(key === undefined ? operations.locks() : one(), LOCKS);
    return listed(output, found, `Nobody holds ${key === undefined ? 'a' : 'that'} lock.`);
  },
};

const limits: Command = {
  flags: [],
  argument: 'optional',
  async run({ operations, output }, client) {
    const found = await output.list(operations.limits(client), LIMITS);
    return listed(output, found, `No ${client === undefined ? '' : 'such '}client is counted.`);
  },
};

const unblock: Command = {
  flags: ['rule'],
  argument: 'required',
  async run({ operations, output, flags }, key) {
    const removed = await operations.unblock(key!, flags.rule);
    if (removed === 0) {
      const advice = 'Give a key as `limits` shows it, or a client such as ip:203.0.113.9 or id:7.';
      throw new Failure(Exit.notFound, `"${key}" is not counted. ${advice}`);
    }
    await output.answer({ removed }, () => [`Removed ${plural(removed, 'count')}.`]);
    return Exit.done;
  },
};

export const COMMANDS: ReadonlyMap<string, Command> = new Map(
  Object.entries({
    status,
    methods,
    keys,
    inspect,
    delete: remove,
    clear,
    mode,
    locks,
    limits,
    unblock,
  }),
);
