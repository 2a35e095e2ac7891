import { BoundedMap } from '../../support/bounded-map.js';
import { systemClock } from '../../support/clock.js';
import { ignore } from '../../support/errors.js';
import type { Relation } from './catalog.js';
import type { Connections } from './connections.js';

/** What the planner knows of a table. It may be wrong, so it only ever chooses among bounds that are all sound. */
export interface TableStatistics {
  /** Undefined for a partitioned table. */
  readonly pages?: number;
  readonly rows: number;
  /** For each analysed column: how many values it has, and the share of all rows that have a given row's value. */
  readonly columns: ReadonlyMap<string, { readonly distinct: number; readonly share: number }>;
}

const REFRESH_AFTER = 60_000;

/** The share counts a common value as often as it occurs, so one large tenant among many small ones shows. */
const QUERY = `SELECT json_strip_nulls(json_build_object(
  'oid', c.oid, 'rows', reltuples,
  'pages', CASE WHEN relkind = 'r' THEN pg_relation_size(c.oid) / current_setting('block_size')::int END,
  'columns', ARRAY(
    SELECT json_build_array(attname, json_build_object('distinct', kinds, 'share',
      squares + (1 - null_frac - common) ^ 2 / greatest(1, kinds - coalesce(cardinality(most_common_freqs), 0))))
    FROM pg_stats, greatest(n_distinct, -n_distinct * reltuples) kinds,
      LATERAL (SELECT coalesce(sum(one), 0) AS common, coalesce(sum(one ^ 2), 0) AS squares FROM unnest(most_common_freqs) one) sums
    WHERE schemaname = nspname AND tablename = relname AND reltuples > 0 AND kinds > 0)))
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = ANY ($1::oid[])`;

type Row = Omit<TableStatistics, 'columns'> & { oid: string; columns: [string, never][] };

interface Known {
  table?: TableStatistics;
  readonly reading: Promise<unknown>;
  readonly askedAt: number;
}

/** Reads the statistics of the tables that are in use, and again each minute. */
export class Statistics {
  private readonly known = new BoundedMap<string, Known>(5000);

  constructor(private readonly connections: Connections) {}

  of({ oid }: Relation): TableStatistics | undefined {
    return this.known.get(oid)?.table;
  }

  /** It waits only for the tables that it knows nothing of, and never rejects. */
  async prepare(tables: readonly Relation[]): Promise<void> {
    const askedAt = systemClock.now();
    const oids = [...new Set(tables.map(({ oid }) => oid))];
    const due = oids.filter(
      (oid) => askedAt - (this.known.get(oid)?.askedAt ?? -Infinity) > REFRESH_AFTER,
    );
    if (due.length > 0) {
      const reading = this.read(due).catch(ignore);
      for (const oid of due) this.known.set(oid, { ...this.known.get(oid), reading, askedAt });
    }
    const unknown = oids.map((oid) => this.known.get(oid)).filter((one) => !one?.table);
    await Promise.all(unknown.map(async (one) => one?.reading));
  }

  private async read(oids: readonly string[]): Promise<void> {
    for (const json of await this.connections.column(QUERY, [oids])) {
      const { oid, columns, ...rest } = JSON.parse(json) as Row;
      const known = this.known.get(oid);
      if (known) known.table = { ...rest, columns: new Map(columns) };
    }
  }
}
