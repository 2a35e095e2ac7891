// TypeORM writes lists of ids into a statement's text, and Sequelize all values. Lifting them out
// lets such statements share one analysis. The statement that is sent stays as it is.

const LITERAL = String.raw`(?:(?:0|[1-9]\d*)(?![\w.])|'(?:[^']|'')*'(?!'))`;
const EACH_LITERAL = new RegExp(LITERAL, 'g');

/** A string, or a quoted name with the values that it is compared with, if any. */
const TOKEN = new RegExp(
  String.raw`'[^']*'|"[^"]*"( = ${LITERAL}| IN \(${LITERAL}(?:, ?${LITERAL})*\))?`,
  'g',
);

/** With a comment, an escape or a dollar quote, quotes alone do not show where a string ends. */
const HARD_TO_SCAN = /--|\/\*|\\|\$(?!\d)/;

export interface Template {
  readonly sql: string;
  readonly parameters: readonly unknown[];
}

export function liftLiterals(sql: string, given: readonly unknown[]): Template {
  if (!sql.startsWith('SELECT') || !/" (= |IN \()['\d]/.test(sql) || HARD_TO_SCAN.test(sql))
    return { sql, parameters: given };
  const parameters = [...given];
  const lift = (literal: string): string =>
    `$${parameters.push(literal.startsWith("'") ? literal.slice(1, -1).replaceAll("''", "'") : literal)}`;
  const lifted = sql.replace(TOKEN, (token, comparison?: string) =>
    comparison
      ? token.slice(0, -comparison.length) + comparison.replace(EACH_LITERAL, lift)
      : token,
  );
  return { sql: lifted, parameters };
}
