import type * as Pg from 'pg';
import type { Tracker } from '../node/tracker.js';

/** The options of `trackPostgres`. */
export interface PostgresOptions {
  /** A URL or pg's options, with the same role and search path as the app's own connections. Required. */
  connection: string | Pg.ClientConfig | undefined;
  /** The tables to track, each as `name`, `schema.name` or `schema.*`. Default: all on the search path, and in the URL's `?schema=`. */
  tables?: readonly string[];
  /** Tables to leave alone, named in the same way. Default none. */
  exclude?: readonly string[];
  /** Install the triggers at boot, and on tables that appear later. Default `false`: say what is missing. */
  install?: boolean;
  /** Further columns to track by value, each as `table.column`. An indexed column needs no listing. Default none. */
  keys?: readonly string[];
  /** Functions of your own that depend only on their arguments, each as `name` or `schema.name`. Default none. */
  safeFunctions?: readonly string[];
}

/** The `pg` module, with a `Pool` and a `Client` that the tracker observes. */
export type PostgresDriver = typeof Pg;

/** The argument of Prisma's `$extends`. */
export interface PrismaExtension {
  name: string;
  query: {
    $allOperations: <Args, Result>(call: {
      operation: string;
      args: Args;
      query: (args: Args) => PromiseLike<Result>;
    }) => Promise<Result>;
  };
}

/** Rows that a statement depends on. With no `column`, that is the whole table. */
export interface TableDependency {
  /** `schema.name`. */
  table: string;
  /** For a key of several columns, their names and each of the `values` are joined with commas. */
  column?: string;
  values?: string[];
}

/** What a statement depends on, or why its result cannot be cached. */
export type Explanation =
  { tracked: true; dependencies: TableDependency[] } | { tracked: false; reason: string };

/** What `trackPostgres` returns. Pass it to `HybridCacheModule` as `tracker`. */
export interface PostgresTracker extends Tracker {
  /** For TypeORM's `driver` and Sequelize's `dialectModule`. Other libraries take a `new driver.Pool()`. */
  readonly driver: PostgresDriver;
  /** For Prisma's `$extends`. Prisma is not tracked without it. */
  readonly prisma: PrismaExtension;
  /** Analyses a statement without running it. Rejects if PostgreSQL does not answer. */
  explain(sql: string, parameters?: readonly unknown[]): Promise<Explanation>;
}
