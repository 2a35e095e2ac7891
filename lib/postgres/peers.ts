// The two optional peers. Either may be missing, and the app must then still boot.
import type * as Parser from 'libpg-query';
import type * as Pg from 'pg';
import { ConfigurationError, ignore } from '../support/errors.js';
import requirePg from './require-pg.cjs';

export function loadPg(): typeof Pg {
  try {
    return requirePg() as typeof Pg;
  } catch (cause) {
    throw new ConfigurationError('The package `pg` cannot be loaded. Run `npm install pg`.', {
      cause,
    });
  }
}

export type Parse = (sql: string) => Parser.ParseResult;

export const NO_PARSER =
  'the package `libpg-query` cannot be loaded, so no SQL can be analysed. Run `npm install libpg-query`';

/** Undefined if it cannot be loaded. */
export async function loadParser(): Promise<Parse | undefined> {
  const load = async (): Promise<Parse> => {
    const parser = await import('libpg-query');
    await parser.loadModule();
    return parser.parseSync;
  };
  return load().catch(ignore);
}
