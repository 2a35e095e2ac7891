// What the catalog's query answers with.
import type { KeyType } from '../rows.js';

export interface ColumnRow {
  readonly name: string;
  readonly type?: KeyType;
  /** Its type, or that of its elements, unless that came with PostgreSQL. */
  readonly typeOid?: string;
  /** Its type has an implicit cast whose function may do anything. */
  readonly isSilentlyCast?: true;
}

export interface TriggerRow {
  readonly name: string;
  /** How many transactions ago it was written. */
  readonly age: number;
  readonly type: number;
  /** `A` is always, and `D` is disabled. */
  readonly enabled: string;
  /** It fires for every statement, and runs with its function's owner's rights. */
  readonly isPlain: boolean;
  readonly function: string;
  /** The function's. */
  readonly owner: string;
  /** That role's name, if it lacks the rights of the table's owner. */
  readonly stranger?: string;
}

/** A plain table with the outbox's name. Its lists of roles hold only the app's, and the owners of the database, its tables and their trigger functions. */
export interface OutboxRow {
  readonly schema: string;
  /** Its owner's name. */
  readonly owner: string;
  /** The roles whose rights its owner has. */
  readonly actsAs: readonly string[];
  /** The name of its schema's owner, if that role lacks the rights of its own. */
  readonly foreignSchemaOwner?: string;
  /** The function that prunes it exists, and belongs to a role with its owner's rights. */
  readonly hasPrune: boolean;
  /** The roles that may insert into it. */
  readonly writers: readonly string[];
  /** The roles whose tables the triggers of version 2 record. */
  readonly trusts: readonly string[];
  readonly isReadable: boolean;
  readonly isUnlogged: boolean;
  readonly hasRowSecurity: boolean;
  /** It has a trigger, a rule or a child. */
  readonly isDiverted: boolean;
  /** Whether the app may call the upkeep. Undefined if there is none. */
  readonly mayTend?: boolean;
  /** How many transactions ago it became of version 2. */
  readonly upgradeAge?: number;
}

export interface RelationRow {
  readonly oid: string;
  readonly schema: string;
  readonly name: string;
  readonly kind: 'r' | 'p' | 'v' | 'm' | 'f';
  readonly owner: string;
  /** The oid of the table that it is a partition of, or else its own. */
  readonly root: string;
  readonly isUnlogged: boolean;
  readonly hasRowSecurity: boolean;
  readonly inherits: boolean;
  readonly isSubscribed: boolean;
  /** The app may read it or write to it. */
  readonly isUsable: boolean;
  readonly isInExtension: boolean;
  readonly definition?: string;
  readonly columns: readonly ColumnRow[];
  /** The columns of each unique and each foreign key, and the first of each index. */
  readonly uniqueKeys: readonly (readonly string[])[];
  readonly foreignKeys: readonly (readonly string[])[];
  readonly indexed: readonly string[];
  readonly triggers: readonly TriggerRow[];
}

export interface FunctionRow {
  readonly oid: string;
  readonly schema: string;
  readonly name: string;
  /** The oid of the type that it returns. */
  readonly result: string;
  /** It depends on its arguments alone. */
  readonly isSafe: boolean;
}

export interface CatalogRow {
  readonly fingerprint: string;
  /** The share of the fingerprint that is about each object, by its oid. */
  readonly states: Readonly<Record<string, string>>;
  /** The user's types, each with those that it is made of. */
  readonly types: readonly { oid: string; name: string; parts: readonly string[] }[];
  readonly run: string;
  readonly version: number;
  readonly isReplica: boolean;
  readonly role: string;
  readonly searchPath: readonly string[];
  /** The oids of the app's role and of the database's owner. */
  readonly trustedRoles: readonly string[];
  readonly outboxes: readonly OutboxRow[];
  readonly ownSchema?: { readonly actsAs: readonly string[]; readonly creators: readonly string[] };
  readonly schemaCreators: readonly string[];
  readonly roleOid: string;
  /** Where the functions of our triggers are. */
  readonly triggerSchemas: readonly string[];
  readonly relations: readonly RelationRow[];
  /** The body of each trigger function, by its oid. */
  readonly sources: Readonly<Record<string, string>>;
  /** The functions of the user's and of extensions. */
  readonly functions: readonly FunctionRow[];
  /** The names of those that `safeFunctions` lists. */
  readonly listedFunctions: readonly string[];
  /** An operator, a cast or a domain calls one of the listed functions. */
  readonly hasImplicitCalls: boolean;
  /** The logins to which the triggers also tell a write from inside a function or a trigger. */
  readonly toldLogins: readonly string[];
  /** The names of the functions that can write, and of the relations on which a write can run such code. */
  readonly writingFunctions: readonly string[];
  readonly nestingRelations: readonly string[];
  /** Whether each of PostgreSQL's own functions is immutable, in all its overloads. */
  readonly builtIns: Readonly<Record<string, boolean>>;
  readonly domains: Readonly<Record<string, { base: string; hasLength: boolean }>>;
  /** The names of the operators, and the targets of the casts, that may do anything. */
  readonly operators: readonly string[];
  readonly casts: readonly string[];
  /** PostgreSQL's own functions and types that `(value).name` can call, and that depend on more than the value. */
  readonly unsafeFields: readonly string[];
  readonly enums: readonly string[];
  /** The state of all enums' labels. Undefined if there are none. */
  readonly labels?: string;
  /** The ids of the open transactions that have written a tracked table. Empty if there is no enum. */
  readonly openWriters: readonly string[];
  readonly extensionTypes: readonly string[];
}
