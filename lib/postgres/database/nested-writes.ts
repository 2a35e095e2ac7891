import type { CatalogRow } from './catalog-rows.js';

const WORD = /[\p{L}\d_$]+/gu;
/** A word before a bracket. */
const CALLED = /(?<![\p{L}\d_$])([\p{L}\d_$]+)"?\s*\(/gu;
/** The name of the relation that a command writes, with its schema and its quotes. */
const WRITTEN =
  /\b(?:into|update|delete\s+from|copy)\b(?:\s|only\b|\/\*[^*]*\*\/|--.*)*((?:"[^"]*"|[\p{L}\d_$.])*)/giu;
/** The commands whose text does not show all that they run or write. */
const OPAQUE_COMMAND = /(^|;|\*\/)[ \t]*(call|do(?!\s+(nothing|update))|execute|truncate)\b/im;

/** A name is known by its last word, so that neither schemas nor quotes have to be understood. */
const lastWordOf = (name: string): string => name.toLowerCase().match(WORD)?.at(-1) ?? name;

const hasOneOf = (names: ReadonlySet<string>, sql: string, pattern: RegExp): boolean =>
  names.size > 0 && [...sql.matchAll(pattern)].some(([, name]) => names.has(lastWordOf(name)));

/**
 * Finds the statements that may write from inside a function or a trigger, of which the triggers tell only some roles.
 * It goes by the names in the text, since parsing every statement would cost more than a rare needless look at the outbox.
 */
export class NestedWrites {
  private readonly toldLogins: ReadonlySet<string | undefined>;
  private readonly functions: ReadonlySet<string>;
  private readonly relations: ReadonlySet<string>;

  constructor(facts: CatalogRow) {
    this.toldLogins = new Set(facts.toldLogins);
    this.functions = new Set(facts.writingFunctions.map(lastWordOf));
    this.relations = new Set(facts.nestingRelations.map(lastWordOf));
  }

  /** Whether the statement may write without its connection being told. `login` is undefined if the session may have another role. */
  mayGoUntold(sql: string, login: string | undefined): boolean {
    if (this.toldLogins.has(login)) return false;
    return (
      OPAQUE_COMMAND.test(sql) ||
      hasOneOf(this.relations, sql, WRITTEN) ||
      hasOneOf(this.functions, sql, CALLED)
    );
  }
}
