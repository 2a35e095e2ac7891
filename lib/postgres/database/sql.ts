// Names and values as text in generated SQL.

export const identifier = (name: string): string => `"${name.replaceAll('"', '""')}"`;

export const qualified = (schema: string, name: string): string =>
  `${identifier(schema)}.${identifier(name)}`;

/** It reads the same whatever `standard_conforming_strings` is. */
export function literal(text: string): string {
  const quoted = `'${text.replaceAll("'", "''")}'`;
  return text.includes('\\') ? `E${quoted.replaceAll('\\', '\\\\')}` : quoted;
}

/** A function's body, between dollar quotes that it does not contain. */
export function dollarQuoted(body: string): string {
  let quote = '$body$';
  while (`${body}$`.includes(quote)) quote = `${quote.slice(0, -1)}_$`;
  return quote + body + quote;
}

/** Whether `role` has the rights of `other`. Membership is not enough, since it may carry none. */
export const hasRightsOf = (role: string, other: string): string =>
  `pg_has_role(${role}, ${other}, 'USAGE')`;

/** The role with this oid, or the database's owner where `pg_database_owner` stands for that. */
export const roleBehind = (oid: string): string =>
  `coalesce(nullif(${oid}, 'pg_database_owner'::regrole::oid), (SELECT datdba FROM pg_catalog.pg_database WHERE datname = current_database()))`;

/** Whether each statement sees the catalog as it is now, and not as its transaction first saw it. */
export const IS_READ_COMMITTED = "current_setting('transaction_isolation') = 'read committed'";

/** Names one run of one database. A restart, a failover and a restored backup each change it. */
export const DATABASE_RUN = `concat(
  date_part('epoch', pg_postmaster_start_time())::numeric, '/',
  (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))`;
