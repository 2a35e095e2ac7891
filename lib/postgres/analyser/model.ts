// What the analyser makes of a statement: each use of a table, with the conditions that its rows must meet.
import type { Column, Relation } from '../database/catalog.js';
import type { KeyType } from '../rows.js';

/** Thrown for what is not understood. Its message is logged, so it holds no values. */
export class Untrackable extends Error {}

/** A longer statement is not analysed: that would hold up the event loop for over a tenth of a second. */
export const MAX_STATEMENT = 128 * 1024;

/** A use with more values than this depends on its whole table. */
export const MAX_VALUES = 200;

/** One mention of a table. A CTE or a view that is mentioned twice has its tables used twice. */
export interface Use {
  readonly table: Relation;
  /** A row of this use can change the result only as part of a combination that meets all of these. */
  readonly conditions: Condition[];
}

/** A column of one use. After an outer join it may be null instead. */
export interface Term {
  readonly use: Use;
  readonly column: Column;
}

/** A literal or a parameter. */
export interface Constant {
  readonly use?: undefined;
  /** From 1. Undefined for a literal. */
  readonly parameter?: number;
  /** A literal's value. */
  readonly literal?: string | number | null;
  /** Undefined stands for a cast that may change the value. */
  readonly casts: readonly (KeyType | undefined)[];
  /** It is an array, of which any element may match. */
  readonly isArray?: boolean;
}

export type Operand = Term | Constant;

export type Condition =
  | { readonly kind: 'and' | 'or'; readonly parts: readonly Condition[] }
  | { readonly kind: 'equal'; readonly sides: readonly [Operand, Operand] };

/** A condition that says nothing, and one that no row meets. */
export const UNKNOWN: Condition = { kind: 'and', parts: [] };
export const NEVER: Condition = { kind: 'or', parts: [] };

/** The type that a parameter is compared with, or that it is searched for. Undefined stands for any other use of it. */
export type ParameterUse = KeyType | 'search' | undefined;

/** It depends on the statement's text and the catalog, and not on the parameters. */
export interface Analysis {
  readonly uses: Use[];
  /** For the views, tables, types and listed functions that it names. */
  readonly schemaTags: Set<string>;
  readonly parameters: Map<number, Set<ParameterUse>>;
}

/** PostgreSQL reads these words in a date or a time as the present. A pattern with `%` is no date. */
export const mayMeanNow = (text: string): boolean =>
  /(?<![a-z])(now|today|tomorrow|yesterday)(?![a-z])/i.test(text) && !text.includes('%');

export const DEPENDS_ON_TIME = "a value such as 'now' or 'today' may stand for the current time";
