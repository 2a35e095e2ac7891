/** @module nestjs-hybrid-cache/postgres */

import { parseOptions } from './options.js';
import { Postgres } from './tracker.js';
import type { PostgresOptions, PostgresTracker } from './types.js';

export { rowTag, tableTag } from './named-rows.js';
export type {
  Explanation,
  PostgresDriver,
  PostgresOptions,
  PostgresTracker,
  PrismaExtension,
  TableDependency,
} from './types.js';

/**
 * Lets PostgreSQL invalidate the entries that are loaded with `track: true`. It connects when the app starts.
 *
 * @example
 * ```ts
 * import { HybridCacheModule } from 'nestjs-hybrid-cache';
 * import { trackPostgres } from 'nestjs-hybrid-cache/postgres';
 *
 * const postgres = trackPostgres({ connection: process.env.DATABASE_URL, install: true });
 * const pool = new postgres.driver.Pool({ connectionString: process.env.DATABASE_URL });
 * HybridCacheModule.forRoot({ tracker: postgres });
 * ```
 */
export function trackPostgres(options: PostgresOptions): PostgresTracker {
  return new Postgres(parseOptions(options));
}
