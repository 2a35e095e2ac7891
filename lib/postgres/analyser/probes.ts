import { ignore } from '../../support/errors.js';
import type { Column, Relation } from '../database/catalog.js';
import type { Key } from '../database/keys.js';
import { BoundSearch, type Bound, type Reads, type Values } from './bounds.js';
import { MAX_VALUES, type Term, type Use } from './model.js';
import { MAX_PROBED_ROWS, type Probe, type Prober } from './prober.js';

/** The rows whose key has, in each column, one of that column's values. */
export interface KeyValues {
  readonly key: Key;
  readonly values: readonly (readonly string[])[];
}

/** What one use depends on: the rows that meet any of `matches`, or without them its whole table. */
export interface Dependency {
  readonly table: Relation;
  readonly matches: readonly KeyValues[] | undefined;
}

type Found = Promise<Dependency['matches']>;

/** How often a statement's bounds are chosen, if probes keep finding too many rows. */
const MAX_SEARCHES = 4;

/** The statements, by their analysis, after which their latest load has needed no further probe. */
const lastAskers = new WeakSet<Reads['uses']>();

/** Each whole value of the key, as a list with an item for each column. */
export const tuplesOf = ({ values }: KeyValues): string[][] =>
  values.reduce<string[][]>(
    (tuples, list) => tuples.flatMap((tuple) => list.map((value) => [...tuple, value])),
    [[]],
  );

const countOf = (matches: readonly KeyValues[]): number =>
  matches.reduce((sum, { values }) => sum + values.reduce((n, list) => n * list.length, 1), 0);

function idOf({ table, column, anyOf, allOf }: Probe): string {
  const named = (tests: Probe['allOf']): unknown => tests.map(([{ name }, list]) => [name, list]);
  return JSON.stringify([table.oid, column.name, anyOf.map(named), named(allOf)]);
}

/**
 * Turns the reads of one load into values of keys. Where a join leads from known rows to others, a probe
 * reads the joining column of the known rows. The result's own rows would not do: an inner join hides the
 * row whose change would make it appear.
 *
 * A probe keeps the statement's other constants, so that it can use the same index. It needs no snapshot
 * in common with the statement, since a change to the rows that it read invalidates the load. For the
 * same reason, its answer holds for one load only.
 *
 * A load's probes go out together, as few statements. So they wait for its end, or for the statement that was
 * the last to need one in an earlier load. From there they run beside the load, and its caller waits less.
 */
export class Probes {
  private readonly answers = new Map<string, Promise<string[] | undefined>>();
  private batch: { probes: Probe[]; answers: Promise<(string[] | undefined)[]> } | undefined;

  /** The statements that have needed a probe which no other had asked for. */
  private readonly askers = new Set<Reads>();
  readonly statements: Reads[] = [];
  /** The dependencies of the first `count` statements, whose probes went out before the load had ended. */
  private early: { count: number; found: Promise<Dependency[]> } | undefined;

  constructor(private readonly prober: Prober) {}

  add(reads: Reads): void {
    const count = this.statements.push(reads);
    if (this.early || !lastAskers.has(reads.uses)) return;
    this.early = { count, found: this.resolveAll([...this.statements]) };
    this.early.found.catch(ignore);
  }

  /** What all the statements depend on. A use whose probes all fail depends on its whole table. */
  async resolve(): Promise<Dependency[]> {
    const { statements, early } = this;
    const rest = this.resolveAll(statements.slice(early?.count));
    const found = await Promise.all([early?.found ?? [], rest]);
    const last = statements.findLast((reads) => this.askers.has(reads));
    // From the end, so that a statement which was sent twice is judged by its first run.
    for (const reads of statements.toReversed())
      lastAskers[reads === last ? 'add' : 'delete'](reads.uses);
    return found.flat();
  }

  private async resolveAll(statements: readonly Reads[]): Promise<Dependency[]> {
    const { statistics } = this.prober;
    await statistics.prepare(statements.flatMap(({ uses }) => uses.map(({ table }) => table)));
    const found = statements.map((reads) =>
      this.resolveOne(reads, new BoundSearch(reads, (table) => statistics.of(table))),
    );
    return (await Promise.all(found)).flat();
  }

  private async resolveOne({ uses }: Reads, search: BoundSearch): Promise<Dependency[]> {
    for (let round = 1; ; round++) {
      search.run();
      const found = new Map<Use, Found>();
      for (const [use, bound] of search.bounds)
        found.set(use, this.evaluate(use, bound, search, found));
      const dependencies = await Promise.all(
        uses.map(async (use) => ({ table: use.table, matches: await found.get(use) })),
      );
      const hasFailed = uses.some((use, index) => found.has(use) && !dependencies[index].matches);
      if (!hasFailed || round === MAX_SEARCHES) return dependencies;
    }
  }

  /** Undefined if the bound has too many values. The search is then told, unless the fault is an earlier bound's. */
  private async evaluate(
    use: Use,
    bound: Bound,
    search: BoundSearch,
    found: Map<Use, Found>,
  ): Found {
    let isAnchored = true;
    const listOf = async ({ constants, sources }: Values): Promise<string[] | undefined> => {
      const lists = await Promise.all(
        sources.map(async (source) => {
          const anchor = await found.get(source.use);
          isAnchored &&= anchor !== undefined;
          return anchor && this.valuesAt(source, anchor, search);
        }),
      );
      return lists.includes(undefined)
        ? undefined
        : [...new Set([...constants, ...(lists.flat() as string[])])];
    };
    const matches = await Promise.all(
      bound.matches.map(async ({ key, values }) => ({
        key,
        values: await Promise.all(values.map(listOf)),
      })),
    );
    const isKnown = matches.every(({ values }) => !values.includes(undefined));
    if (isKnown && countOf(matches as KeyValues[]) <= MAX_VALUES)
      return (matches as KeyValues[]).filter((match) => countOf([match]) > 0);
    if (isAnchored) search.correct(use, Infinity);
    return undefined;
  }

  /** The values of a column in the `anchor`'s rows. */
  private async valuesAt(
    { use, column }: Term,
    anchor: readonly KeyValues[],
    search: BoundSearch,
  ): Promise<readonly string[] | undefined> {
    const lists = anchor.map(({ key, values }) => values[key.columns.indexOf(column)]);
    if (lists.every(Boolean)) return lists.flat();
    const isInEveryMatch = (one: Column): boolean =>
      anchor.every(({ key }) => key.columns.includes(one));
    const values = await this.ask(search.reads, {
      table: use.table,
      column,
      anyOf: anchor.map(({ key, values: each }) =>
        key.columns.map((one, index) => [one, each[index]]),
      ),
      allOf: [...search.filters.get(use)!].filter(([one]) => !isInEveryMatch(one)),
    });
    if (values && values.length <= MAX_VALUES) return values;
    search.correct(use, MAX_PROBED_ROWS);
    return undefined;
  }

  private ask(asker: Reads, probe: Probe): Promise<string[] | undefined> {
    const id = idOf(probe);
    if (!this.answers.has(id)) {
      const { probes, answers } = (this.batch ??= this.openBatch());
      const index = probes.push(probe) - 1;
      this.askers.add(asker);
      this.answers.set(
        id,
        answers.then((all) => all[index]),
      );
    }
    return this.answers.get(id)!;
  }

  /** The next tick comes once every step that needs no probe has been taken. */
  private openBatch(): NonNullable<Probes['batch']> {
    const probes: Probe[] = [];
    const answers = new Promise((resolve) => process.nextTick(resolve)).then(() => {
      this.batch = undefined;
      return this.prober.send(probes);
    });
    return { probes, answers };
  }
}
