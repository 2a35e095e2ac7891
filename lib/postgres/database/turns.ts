// Runs changes of the schema beside the app's writers, without a deadlock and without a long queue (G13).
import { dollarQuoted, IS_READ_COMMITTED } from './sql.js';

/** The parts of a PL/pgSQL block. They share its variables, and run with only `pg_catalog` on the search path. */
export interface Script {
  /** Their types are looked up before the search path is set, and so need their schema. */
  readonly variables?: string;
  /** Starts each turn, and sets `home` and `outbox`. */
  readonly begin: string;
  /** Sets `due` to the tables that must be locked, and `exclusive` to those that must have no readers either. It runs once. */
  readonly findDue: string;
  /** Runs before the tables in `turn` are locked. */
  readonly prepare?: string;
  /** Runs once the tables in `turn` are locked. `due` then holds those that are left. */
  readonly change: string;
}

/** Writers queue behind a wait for a lock, and PostgreSQL looks for a deadlock after a second. */
const LOCK_WAIT = 200;
/** For how many seconds a printed script tries to get a turn's locks. */
const PATIENCE = 30;
const NOTE = 'hybrid_cache.transaction';

const exists = (table: string): string => `EXISTS (SELECT FROM pg_class WHERE oid = ${table})`;

/**
 * A turn gets all its locks within `LOCK_WAIT`, or gives them all up and pauses. Some tries are short, since
 * writers that take two tables in opposite orders let it in only by luck. Each starts with the table that
 * stopped the last. The outbox comes last, as it does for a writer. A table that has been dropped leaves the turn,
 * also if the lock went to a new table of its name.
 */
const lockTurn = (patience: number): string => `
    began := clock_timestamp();
    FOR attempt IN 0..2147483646 LOOP
      wait := interval '${LOCK_WAIT} ms' / (1 + attempt % 8) ^ 2;
      deadline := clock_timestamp() + wait;
      BEGIN
        FOREACH relation IN ARRAY ARRAY(SELECT one FROM unnest(turn) one ORDER BY one = outbox, one <> relation) LOOP
          PERFORM set_config('lock_timeout', greatest(1, 1000 * date_part('epoch', deadline - clock_timestamp()))::int::text, true);
          EXECUTE format('LOCK TABLE ONLY %s IN %s EXCLUSIVE MODE', relation, CASE WHEN relation = ANY (exclusive) THEN 'ACCESS' ELSE 'SHARE ROW' END);
        END LOOP;
        EXIT;
      EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
        IF clock_timestamp() > began + interval '${patience} s' THEN
          RAISE lock_not_available USING MESSAGE = format('%s is in use by other transactions', relation),
            HINT = 'Run this again. Outside a transaction, as with psql -f, it needs only one table at a time.';
        END IF;
        PERFORM pg_sleep_for(2 * wait);
      WHEN OTHERS THEN
        IF ${exists('relation')} THEN RAISE; END IF;
        turn := array_remove(turn, relation);
      END;
    END LOOP;
    turn := ARRAY(SELECT one FROM unnest(turn) one WHERE ${exists('one')});
    PERFORM set_config('lock_timeout', '${LOCK_WAIT}', true);`;

/** A turn decides by the catalog as it is once the turns of others have ended, which an older snapshot would hide. */
const NEXT_TRANSACTION = 'COMMIT; SET TRANSACTION ISOLATION LEVEL READ COMMITTED;';
const CHECK_ISOLATION = `
    IF NOT ${IS_READ_COMMITTED} THEN
      RAISE invalid_transaction_state USING MESSAGE = format('this cannot run under %s, which hides changes of the schema', current_setting('transaction_isolation')),
        HINT = 'Begin the transaction with SET TRANSACTION ISOLATION LEVEL READ COMMITTED, or run this outside one, as with psql -f.';
    END IF;`;

/** `mayCommit` is an SQL condition. If it holds, each table has a turn and a transaction of its own. */
function block(script: Script, mayCommit: string, patience: number): string {
  const { variables = '', begin, findDue, prepare = '', change } = script;
  const body = `
DECLARE
  settings pg_catalog.text[] := ARRAY[pg_catalog.current_setting('search_path'), pg_catalog.current_setting('lock_timeout')];
  may_commit boolean;
  home pg_catalog.regnamespace;
  outbox pg_catalog.regclass;
  due pg_catalog.regclass[];
  exclusive pg_catalog.regclass[];
  turn pg_catalog.regclass[];
  relation pg_catalog.regclass;
  command pg_catalog.text;
  began pg_catalog.timestamptz;
  deadline pg_catalog.timestamptz;
  wait interval;${variables}
BEGIN
  PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
  may_commit := ${mayCommit};
  IF may_commit AND NOT ${IS_READ_COMMITTED} THEN ${NEXT_TRANSACTION} END IF;
  LOOP
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true), pg_catalog.set_config('lock_timeout', '${patience + 5}s', true);${CHECK_ISOLATION}
    PERFORM pg_advisory_xact_lock(hashtext('hybrid_cache install'));${begin}
    IF due IS NULL THEN${findDue}
    END IF;
    turn := CASE WHEN may_commit THEN due[1:1] ELSE due END;
${prepare}

    due := due[cardinality(turn) + 1:];${lockTurn(patience)}
${change}
    EXIT WHEN cardinality(due) = 0;
    ${NEXT_TRANSACTION}
  END LOOP;
  PERFORM set_config('lock_timeout', settings[2], true), set_config('search_path', settings[1], true);
END
`;
  return `DO ${dollarQuoted(body)}`;
}

/** Two statements. The first one's setting lasts until the second only if they share a transaction. */
export function printInTurns(script: Script): string {
  const note = `BEGIN PERFORM pg_catalog.set_config('${NOTE}', 'shared', true); END`;
  const isAlone = `current_setting('${NOTE}', true) IS DISTINCT FROM 'shared' AND transaction_timestamp() = statement_timestamp()`;
  return `DO ${dollarQuoted(note)};\n\n${block(script, isAlone, PATIENCE)};`;
}

/** One statement, which tries for its locks once. */
export const inOneTurn = (script: Script): string => block(script, 'false', 0);
