import { trackPostgres } from 'nestjs-hybrid-cache/postgres';

export const DATABASE_URL = process.env.DATABASE_URL || undefined;

/** Undefined without a database: the rest of the app needs no server. It leaves your other tables alone. */
export const postgres = DATABASE_URL
  ? trackPostgres({ connection: DATABASE_URL, tables: ['sample_notes'], install: true })
  : undefined;
