// The SQL that installs and removes our objects. It finds out when it runs what is left to do. It holds no
// backslash, backtick or question mark of its own, which a migration tool might read as something else.
// No statement reads, writes or rewrites the outbox, since that could run the keeper's code as the installer (G13).
import { pruneSource, triggerSource, upkeepSource } from './functions.js';
import { asKeeper, checkKeeper, FIND_KEEPER, KEEPER_VARIABLES } from './keeper.js';
import type { KeyNames } from './keys.js';
import {
  enableTriggers,
  FUNCTION_PREFIX,
  OUTBOX,
  OWN_SCHEMA,
  PRUNE,
  triggerFunction,
  TRIGGERS,
  UPKEEP,
} from './objects.js';
import { dueRights } from './rights.js';
import { dollarQuoted, identifier, literal, qualified } from './sql.js';
import { inOneTurn, printInTurns, type Script } from './turns.js';

/** A table by its quoted name, with the keys that its triggers are to report. With no `keys`, it is to have no triggers. */
export interface TablePlan {
  readonly table: string;
  readonly keys: readonly KeyNames[] | undefined;
}

const TRIGGER_NAMES = TRIGGERS.map(({ name }) => `'${name}'`).join(', ');

const DROP_TRIGGERS = `FOR command IN SELECT format('DROP TRIGGER %I ON %s', tgname, relation) FROM pg_trigger
          WHERE tgrelid = relation AND tgname IN (${TRIGGER_NAMES})
        LOOP EXECUTE command; END LOOP;`;

const IS_OUR_FUNCTION = `pronamespace = home AND starts_with(proname, '${FUNCTION_PREFIX}')`;

/** A turn's first step. Neither name need exist, and the outbox may have been replaced since the last turn. */
const findHome = (schema: string): string => `
    SELECT oid INTO home FROM pg_namespace WHERE nspname = ${literal(schema)};
    SELECT found_now, array_replace(due, outbox, found_now), array_replace(exclusive, outbox, found_now), array_replace(turn, outbox, found_now)
    INTO outbox, due, exclusive, turn
    FROM CAST((SELECT oid FROM pg_class WHERE relname = '${OUTBOX}' AND relnamespace = home) AS regclass) found_now;`;

/** Migration tools may indent a function's body anew. */
const normalized = (source: string): string =>
  `regexp_replace(${source}, '[[:space:]]+', ' ', 'g')`;

/** The query for the function that `item` describes, if it is installed just so. */
const CURRENT_FUNCTION = `SELECT oid FROM pg_proc WHERE pronamespace = home AND proname = item[1]::name AND pronargs = 0
          AND proowner = keeper AND prosecdef AND proconfig @> ARRAY['search_path=pg_catalog, pg_temp', 'client_min_messages=error']
          AND ${normalized('prosrc')} = ${normalized('item[3]')}`;

/** Each function that the plans need, as its name, its result with its settings, and its body. */
function functionsFor(home: string, plans: readonly TablePlan[]): string[] {
  const triggers = new Map(
    plans.flatMap(({ keys }) => (keys ? [[triggerFunction(keys), keys]] : [])),
  );
  const settings = 'SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off';
  return [
    [PRUNE, `void ${settings} SET enable_indexscan = off`, pruneSource(home)],
    [UPKEEP, `void ${settings}`, upkeepSource(home)],
    ...Array.from(triggers, ([name, keys]) => [name, 'trigger', triggerSource(home, keys)]),
  ].map(([name, header, source]) => `['${name}', '${header}', ${dollarQuoted(source)}]`);
}

/**
 * Sorts out the tables and the functions, and finds the tables that are not as planned. The outbox is locked first if
 * it loses a reader, who could otherwise go on in an open transaction, and last if it gets one.
 */
const FIND_DUE = `
      FOREACH item SLICE 1 IN ARRAY functions LOOP
        current_functions := current_functions || (${CURRENT_FUNCTION});
      END LOOP;
      SELECT array_agg(word::regclass ORDER BY n) INTO planned FROM unnest(plan) WITH ORDINALITY words (word, n) WHERE n % 2 = 1;
      SELECT array_agg(word ORDER BY n) INTO planned_functions FROM unnest(plan) WITH ORDINALITY words (word, n) WHERE n % 2 = 0;
      exclusive := ARRAY(
        SELECT oid FROM pg_class WHERE oid = outbox AND (relpersistence <> 'u' OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = outbox)
          OR NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = outbox AND attname = 'written')
          OR NOT EXISTS (SELECT FROM pg_index WHERE indrelid = outbox AND indkey[0] = 1))
        UNION ALL SELECT one FROM unnest(planned, planned_functions) planned (one, name)
        WHERE name IS NULL AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = one AND tgname IN (${TRIGGER_NAMES})));
      due := exclusive || ARRAY(
        SELECT one FROM unnest(planned, planned_functions) planned (one, name)
        JOIN pg_class root ON root.oid = coalesce(pg_partition_root(one), one)
        WHERE name IS NOT NULL AND (has_table_privilege(relowner, outbox, 'REFERENCES') IS NOT TRUE OR ${TRIGGERS.length} > (
          SELECT count(*) FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
          WHERE tgrelid = one AND proname = name AND tgfoid = ANY (current_functions) AND tgenabled = 'A' AND tgqual IS NULL AND tgattr = ''
            AND (tgname, tgtype) IN (${TRIGGERS.map(({ name, type }) => `('${name}', ${type})`).join(', ')}))));
      had_outbox := outbox IS NOT NULL;
      IF had_outbox AND pg_has_role(keeper, 'USAGE') THEN
        FOR due_right IN rights LOOP
          CONTINUE WHEN due_right.privilege NOT IN ('SELECT', 'USAGE') OR NOT (admits OR due_right."isRevoked");
          IF due_right."isRevoked" AND due[1] IS DISTINCT FROM outbox THEN due := outbox || due; END IF;
          IF NOT due_right."isRevoked" AND due[cardinality(due)] IS DISTINCT FROM outbox THEN due := due || outbox; END IF;
          exclusive := exclusive || outbox;
        END LOOP;
      END IF;`;

/**
 * Unlogged, so that no publication carries it and it costs no WAL. Its marker shows when a crash has emptied it.
 * It has no statistics of digests, which would outlive their rows.
 */
const createOutbox = (home: string): string => `
      CREATE UNLOGGED TABLE ${qualified(home, OUTBOX)} (
        xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
        relation oid,
        digests text,
        pruned xid8[],
        written timestamptz DEFAULT statement_timestamp()
      );
      ALTER TABLE ${qualified(home, OUTBOX)} ALTER digests SET STATISTICS 0;
      CREATE INDEX ${OUTBOX}_xid ON ${qualified(home, OUTBOX)} (xid);${findHome(home)}`;

/**
 * Upgrades, mends and empties the outbox, all by making a new one with the same grants. A new reader so sees
 * nothing of the past, and whatever was attached to the old one goes without running.
 */
const replaceOutbox = (home: string): string => `
      SELECT string_agg(format('GRANT %s%s ON %s TO %s;', privilege_type, columns, outbox, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC')), ' ')
      INTO command FROM (
        SELECT '', relacl FROM pg_class WHERE oid = outbox
        UNION ALL SELECT ' (xid)', attacl FROM pg_attribute WHERE attrelid = outbox AND attname = 'xid'
      ) held (columns, acl), aclexplode(acl) WHERE grantor = keeper;
      DROP TABLE ${qualified(home, OUTBOX)} CASCADE;${createOutbox(home)}
      EXECUTE coalesce(command, '');`;

/**
 * Finds the functions that this turn must write, and gives the keeper a new schema. Another role's function of one of their
 * names makes way, since its triggers and grants would become ours. Only version 1's is taken over, for the grants of its apps.
 */
const prepareHome = (home: string): string => `
    IF home IS NULL THEN EXECUTE format('CREATE SCHEMA %I AUTHORIZATION %s', ${literal(home)}, keeper); END IF;
    due_functions := '{}';
    FOREACH item SLICE 1 IN ARRAY functions LOOP
      CONTINUE WHEN item[2] = 'trigger' AND NOT EXISTS (
        SELECT FROM unnest(turn) one WHERE planned_functions[array_position(planned, one)] = item[1]);
      CONTINUE WHEN EXISTS (${CURRENT_FUNCTION});
      due_functions := due_functions || item[1];
    END LOOP;
    FOR command IN SELECT CASE proname WHEN '${PRUNE}' THEN format('ALTER FUNCTION %s OWNER TO %s', oid::regprocedure, keeper)
      WHEN '${UPKEEP}' THEN format('DROP FUNCTION %s', oid::regprocedure)
      ELSE format('ALTER FUNCTION %s RENAME TO ${FUNCTION_PREFIX}_old_%s', oid::regprocedure, oid) END FROM pg_proc
      WHERE may_create AND pronamespace = home AND proname = ANY (due_functions) AND pronargs = 0 AND proowner <> keeper
    LOOP EXECUTE command; END LOOP;`;

/** Any session can ask to be sent each plan, and that of the insert holds the digests. */
const CREATE_FUNCTIONS = `
    FOREACH item SLICE 1 IN ARRAY functions LOOP
      CONTINUE WHEN item[1] <> ALL (due_functions);
      signature := format('%s.%s()', home, item[1]);
      EXECUTE format('CREATE OR REPLACE FUNCTION %s RETURNS %s LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET client_min_messages = error AS %L',
        signature, item[2], item[3]);
    END LOOP;`;

const DROP_UNPLANNED_TRIGGERS = `
    FOREACH relation IN ARRAY turn LOOP
      CONTINUE WHEN relation = outbox OR planned_functions[array_position(planned, relation)] IS NOT NULL;
      ${DROP_TRIGGERS}
    END LOOP;`;

const CREATE_TRIGGERS = `
    FOREACH relation IN ARRAY turn LOOP
      signature := home || '.' || planned_functions[array_position(planned, relation)] || '()';
      CONTINUE WHEN signature IS NULL;${TRIGGERS.map(
        ({ name, event, tables }) => `
      EXECUTE format('CREATE OR REPLACE TRIGGER ${name} AFTER ${event.toUpperCase()} ON %s ${tables}FOR EACH STATEMENT EXECUTE FUNCTION %s', relation, signature);`,
      ).join('')}
      EXECUTE format('${enableTriggers('%s')}', relation);
    END LOOP;`;

/** `admits` is an SQL condition: a role may now be let into the outbox. A revoked right can leave a role in need of a grant. */
const setRights = (admits: string): string => `
    FOR pass IN 1..CASE WHEN pg_has_role(keeper, 'USAGE') THEN 2 ELSE 0 END LOOP
      FOR due_right IN rights LOOP
        IF due_right."isRevoked" OR due_right.privilege IN ('REFERENCES', 'EXECUTE', 'SELECT (xid)') OR ${admits} THEN
          EXECUTE due_right.statement;
        END IF;
      END LOOP;
      EXIT WHEN NOT FOUND;
    END LOOP;`;

/** Readers come in last, once it is certain which tables are tracked. */
const IS_LAST_TURN = 'admits AND cardinality(due) = 0';
const MAY_ADMIT = `${IS_LAST_TURN} AND (NOT had_outbox OR outbox = ANY (turn) OR due_right.privilege IN ('DELETE', 'TRUNCATE'))`;

const DROP_UNUSED_FUNCTIONS = `
    FOR command IN SELECT format('DROP FUNCTION %s', oid::regprocedure) FROM pg_proc
      WHERE ${IS_OUR_FUNCTION} AND prorettype = 'trigger'::regtype AND pg_has_role(proowner, 'USAGE') AND oid NOT IN (SELECT tgfoid FROM pg_trigger)
    LOOP EXECUTE command; END LOOP;`;

/** Where the objects go, and all the tables that are to be tracked. */
interface Target {
  readonly home: { readonly schema: string };
  readonly installations: readonly (TablePlan & { readonly owner: string })[];
}

/** Functions and most rights come before the locks, so that no writer waits for them. With `admits`, `plans` are the last to be installed. */
function installation(
  { home: { schema: home }, installations }: Target,
  plans: readonly TablePlan[],
  admits: boolean,
): Script {
  const planned = plans.map(
    ({ table, keys }) =>
      `\n    [${literal(table)}, ${keys ? `'${triggerFunction(keys)}'` : 'NULL'}]`,
  );
  const ofEachOwner = new Map(
    installations.flatMap(({ owner, table, keys }) => (keys ? [[owner, table]] : [])),
  );
  const tablesWith = (test: string): string =>
    `ARRAY(SELECT one FROM unnest(planned, planned_functions) planned (one, name) WHERE name ${test})`;
  return {
    variables: `
  plan pg_catalog.text[] := ARRAY[${planned.join()}]::pg_catalog.text[];
  samples pg_catalog.text[] := ARRAY[${[...ofEachOwner.values()].map(literal).join(', ')}]::pg_catalog.text[];
  functions pg_catalog.text[] := ARRAY[\n${functionsFor(home, plans).join(',\n')}];
  item pg_catalog.text[];
  planned pg_catalog.regclass[];
  planned_functions pg_catalog.text[];
  current_functions pg_catalog.oid[];
  due_functions pg_catalog.text[];
  signature pg_catalog.text;
  admits boolean := ${admits};
  had_outbox boolean;${KEEPER_VARIABLES}
  rights CURSOR FOR${dueRights(home, tablesWith('IS NOT NULL'), tablesWith('IS NULL'))};`,
    begin: findHome(home) + FIND_KEEPER,
    findDue: FIND_DUE,
    prepare: [
      checkKeeper(home),
      prepareHome(home),
      asKeeper(`
    IF outbox IS NULL THEN${createOutbox(home)}
    END IF;${CREATE_FUNCTIONS}`),
      setRights('false'),
    ].join('\n'),
    change: [
      DROP_UNPLANNED_TRIGGERS,
      asKeeper(`
    IF outbox = ANY (turn) THEN${replaceOutbox(home)}
    END IF;${CREATE_TRIGGERS}`),
      DROP_UNUSED_FUNCTIONS,
      `
    IF outbox = ANY (turn) OR ${IS_LAST_TURN} THEN${setRights(MAY_ADMIT)}
    END IF;`,
    ].join('\n'),
  };
}

export const printInstall = (target: Target, plans: readonly TablePlan[]): string =>
  printInTurns(installation(target, plans, true));

/** For a node. It gives up at once if a table is in use. */
export const installNow = (target: Target, plans: readonly TablePlan[], admits: boolean): string =>
  inOneTurn(installation(target, plans, admits));

/** It removes either version, from whichever tables have our triggers by then. */
export const printRemove = (home: string): string =>
  printInTurns({
    begin: findHome(home),
    findDue: `
      exclusive := ARRAY(SELECT DISTINCT tgrelid FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid WHERE ${IS_OUR_FUNCTION});
      exclusive := array_remove(exclusive || outbox, NULL);
      due := exclusive;`,
    change: `
    FOREACH relation IN ARRAY turn LOOP
        ${DROP_TRIGGERS}
    END LOOP;
    IF cardinality(due) = 0 THEN
      FOR command IN SELECT format('DROP FUNCTION %s CASCADE', oid::regprocedure) FROM pg_proc
        WHERE ${IS_OUR_FUNCTION} AND pg_has_role(proowner, 'USAGE')
      LOOP EXECUTE command; END LOOP;
      DROP TABLE IF EXISTS ${qualified(home, OUTBOX)};${home === OWN_SCHEMA ? `\n      DROP SCHEMA IF EXISTS ${identifier(home)};` : ''}
    END IF;`,
  });
