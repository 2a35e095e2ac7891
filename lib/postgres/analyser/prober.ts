import { BoundedMap } from '../../support/bounded-map.js';
import { systemClock } from '../../support/clock.js';
import type { Column, Relation } from '../database/catalog.js';
import { codeOf, TIMED_OUT, type Connections } from '../database/connections.js';
import { identifier } from '../database/sql.js';
import { Statistics } from '../database/statistics.js';

/** A column that must have one of these values. */
type Test = readonly [Column, readonly string[]];

/** Asks for the values of `column` in the rows that pass one list of `anyOf`, and all of `allOf`. */
export interface Probe {
  readonly table: Relation;
  readonly column: Column;
  readonly anyOf: readonly (readonly Test[])[];
  readonly allOf: readonly Test[];
}

type Answer = string[] | undefined;

export const MAX_PROBED_ROWS = 1000;
const MAX_BATCH = 200;
/** By the planner's measure, in which a page costs from 1 to 4. A probe's rows by an index stay under it. */
const MAX_COST = 5000;
/** Even a scan of such a table costs less, so the planner is not asked. */
const SMALL_TABLE = 500;
const VERDICT_LASTS = 60_000;

interface Verdict {
  readonly isCheap: Promise<boolean>;
  readonly until: number;
}

/** Its parameters are added to `values`. `concat` gives a value's text without a cast, which could be the user's. */
function sqlOf({ table, column, anyOf, allOf }: Probe, values: (readonly string[])[]): string {
  const test = ([{ name }, list]: Test): string =>
    `${identifier(name)} = ANY ($${values.push(list)})`;
  const name = identifier(column.name);
  const any = anyOf.map((tests) => tests.map(test).join(' AND ')).join(' OR ');
  const tests = [`(${any})`, ...allOf.map(test), `${name} IS NOT NULL`];
  return `SELECT concat(${name}) FROM ${table.sqlName} WHERE ${tests.join(' AND ')} LIMIT ${MAX_PROBED_ROWS + 1}`;
}

/** Sends probes, but none of a kind that the planner finds dear or that has timed out lately (G13). */
export class Prober {
  readonly statistics: Statistics;
  private readonly verdicts = new BoundedMap<string, Verdict>(1000);

  constructor(private readonly connections: Connections) {
    this.statistics = new Statistics(connections);
  }

  /** Each probe's distinct values. Undefined for one that was not sent, has failed, or has found too many rows. */
  async send(probes: readonly Probe[]): Promise<Answer[]> {
    const areCheap = await Promise.all(probes.map((probe) => this.isCheap(probe)));
    const due = probes.filter((_, index) => areCheap[index]);
    const answers = new Map<Probe, Answer>();
    for (let from = 0; from < due.length; from += MAX_BATCH) {
      const batch = due.slice(from, from + MAX_BATCH);
      (await this.run(batch)).forEach((answer, index) => answers.set(batch[index], answer));
    }
    return probes.map((probe) => answers.get(probe));
  }

  private async run(probes: readonly Probe[]): Promise<Answer[]> {
    const values: (readonly string[])[] = [];
    const rows = probes.map((probe) => `(to_json(ARRAY(${sqlOf(probe, values)})))`);
    try {
      const lists = await this.connections.column(`VALUES ${rows.join(', ')}`, values);
      return lists
        .map((json) => JSON.parse(json) as string[])
        .map((list) => (list.length > MAX_PROBED_ROWS ? undefined : [...new Set(list)]));
    } catch (error) {
      for (const probe of codeOf(error) === TIMED_OUT ? probes : [])
        void this.judge(sqlOf(probe, []), Promise.resolve(false));
      return [];
    }
  }

  private async isCheap(probe: Probe): Promise<boolean> {
    const values: (readonly string[])[] = [];
    const sql = sqlOf(probe, values);
    const known = this.verdicts.get(sql);
    if (known && systemClock.now() < known.until) return known.isCheap;
    if ((this.statistics.of(probe.table)?.pages ?? Infinity) <= SMALL_TABLE) return true;
    return this.judge(sql, this.askPlanner(sql, values));
  }

  private judge(sql: string, isCheap: Promise<boolean>): Promise<boolean> {
    this.verdicts.set(sql, { isCheap, until: systemClock.now() + VERDICT_LASTS });
    return isCheap;
  }

  /** It goes by the scan beneath the `LIMIT`, since the rows may be fewer than the planner hopes. */
  private async askPlanner(sql: string, values: (readonly string[])[]): Promise<boolean> {
    try {
      const [json] = await this.connections.column(`EXPLAIN (FORMAT JSON) ${sql}`, values);
      const [{ Plan: limit }] = JSON.parse(json) as {
        Plan: { Plans?: Record<string, number>[] };
      }[];
      return (limit.Plans?.[0]['Total Cost'] ?? 0) <= MAX_COST;
    } catch {
      this.verdicts.delete(sql);
      return false;
    }
  }
}
