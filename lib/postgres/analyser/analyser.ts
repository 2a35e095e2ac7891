import type { Node } from 'libpg-query';
import { BoundedMap } from '../../support/bounded-map.js';
import type { Catalog } from '../database/catalog.js';
import type { Parse } from '../peers.js';
import { checkOperator, IMPLIED_OPERATORS } from './allow-lists.js';
import type { Reads } from './bounds.js';
import { liftLiterals } from './literals.js';
import { MAX_STATEMENT, Untrackable, type Analysis } from './model.js';
import { Parameters } from './parameters.js';
import { Queries } from './queries.js';

/** Longer statements mostly hold lists of values, and do not come again. */
const MAX_REMEMBERED = 10_000;

/** Sequelize reads the server's types with this on its first connection, in some caller's context. */
const SET_UP_QUERY = /^WITH ranges AS \( +SELECT pg_range\.rngtypid, /;

/** Settings that database libraries make for each connection or transaction. */
const SET_UP_SETTING =
  /^(timezone|client_\w+|standard_conforming_strings|application_name|\w+_timeout|transaction|server_version\w*|search_path)$/i;

const TRANSACTION_CONTROL =
  /^TRANS_STMT_(BEGIN|START|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|ROLLBACK_TO)$/;

/** Analyses statements against one catalog, and remembers the latest. */
export class Analyser {
  private readonly known = new BoundedMap<string, Analysis | Untrackable>(1000);

  constructor(
    readonly catalog: Catalog,
    private readonly parse: Parse,
  ) {}

  /** The statement's uses of tables. Throws `Untrackable`. */
  analyse(text: string, values: readonly unknown[]): Reads {
    if (text.length > MAX_STATEMENT)
      throw new Untrackable(
        `it has a statement of over ${MAX_STATEMENT / 1024} kB. Pass a long list as one array, with = ANY ($1)`,
      );
    const { sql, parameters } = liftLiterals(text, values);
    let outcome = this.known.get(sql);
    if (!outcome) {
      outcome = this.attempt(sql);
      if (sql.length <= MAX_REMEMBERED) this.known.set(sql, outcome);
    }
    if (outcome instanceof Untrackable) throw outcome;
    return { ...outcome, parameters: new Parameters(outcome.parameters, parameters) };
  }

  private attempt(sql: string): Analysis | Untrackable {
    const analysis: Analysis = {
      uses: [],
      schemaTags: new Set([this.catalog.tags.base]),
      parameters: new Map(),
    };
    if (sql.trim() === '' || SET_UP_QUERY.test(sql)) return analysis;
    try {
      for (const operator of IMPLIED_OPERATORS) checkOperator([operator], this.catalog);
      const queries = new Queries(this.catalog, this.parse, analysis);
      for (const { stmt } of this.parse(sql).stmts ?? []) {
        if ('SelectStmt' in stmt!) queries.statement(stmt.SelectStmt);
        else checkCommand(stmt!);
      }
      return analysis;
    } catch (error) {
      // The parser's message may quote a value.
      return error instanceof Untrackable ? error : new Untrackable('its SQL cannot be parsed');
    }
  }
}

/** Lets through the commands that neither read nor write. The session's search path is checked apart. */
function checkCommand(node: Node): void {
  if ('TransactionStmt' in node && TRANSACTION_CONTROL.test(node.TransactionStmt.kind!)) return;
  const setting =
    'VariableSetStmt' in node
      ? node.VariableSetStmt
      : 'VariableShowStmt' in node && node.VariableShowStmt;
  if (setting && SET_UP_SETTING.test(setting.name ?? '')) return;
  if (setting) throw new Untrackable(`it uses the setting ${setting.name ?? 'ALL'}`);
  const [type] = Object.keys(node);
  const writes = /^(Insert|Update|Delete|Merge|Truncate)Stmt$/.test(type);
  throw new Untrackable(
    writes ? 'it writes to the database' : `it runs a ${type}, which is no SELECT`,
  );
}
