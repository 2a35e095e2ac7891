import { BoundedMap } from '../../support/bounded-map.js';
import { systemClock } from '../../support/clock.js';
import { codeOf, TIMED_OUT, type Connections } from '../database/connections.js';
import type { Query } from './probes.js';

/** By the planner's measure, in which a page costs from 1 to 4. A probe's 1,000 rows by an index stay under it. */
const MAX_COST = 5000;
const VERDICT_LASTS = 60_000;

interface Verdict {
  readonly isCheap: Promise<boolean>;
  readonly until: number;
}

/** Sends probes, but none of a kind that the planner finds dear or that has timed out lately (G13). */
export class Prober {
  private readonly verdicts = new BoundedMap<string, Verdict>(1000);

  constructor(private readonly connections: Connections) {}

  readonly query: Query = async (sql, values) => {
    try {
      const known = this.verdicts.get(sql);
      const isRecent = known && systemClock.now() < known.until;
      const isCheap = isRecent ? known.isCheap : this.judge(sql, this.isCheap(sql, values));
      return (await isCheap) ? await this.connections.column(sql, values) : undefined;
    } catch (error) {
      if (codeOf(error) === TIMED_OUT) void this.judge(sql, Promise.resolve(false));
      else this.verdicts.delete(sql);
      return undefined;
    }
  };

  private judge(sql: string, isCheap: Promise<boolean>): Promise<boolean> {
    this.verdicts.set(sql, { isCheap, until: systemClock.now() + VERDICT_LASTS });
    return isCheap;
  }

  /** It goes by the scan beneath the `LIMIT`, since the rows may be fewer than the planner hopes. */
  private async isCheap(...[sql, values]: Parameters<Query>): Promise<boolean> {
    const [json] = await this.connections.column(`EXPLAIN (FORMAT JSON) ${sql}`, values);
    const [{ Plan: limit }] = JSON.parse(json) as { Plan: { Plans?: Record<string, number>[] } }[];
    return (limit.Plans?.[0]['Total Cost'] ?? 0) <= MAX_COST;
  }
}
