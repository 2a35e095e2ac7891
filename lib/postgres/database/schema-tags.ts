// The tags by which an entry rests on the schema. Each names one object in one state, so a change
// of the schema ends only the entries that used what has changed (G12).
import { hash } from 'node:crypto';
import { ANY_TRACKED, schemaTag, type Schema } from '../../node/tracker.js';
import { RowSet } from '../rows.js';
import type { CatalogRow, RelationRow } from './catalog-rows.js';

const tagOf = (...state: unknown[]): string =>
  schemaTag(hash('sha256', JSON.stringify(state), 'base64url').slice(0, 16));

/** Past this many changes, every tracked entry is invalidated. */
const MAX_CHANGES = 1000;

export class SchemaTags implements Schema {
  /** For the server, the role, the search path, casts, operators and the functions that a statement may call. */
  readonly base: string;
  /** For the whole schema. A listed function's body is opaque, and may use any other function or type. */
  private readonly whole: string;
  /** Each tag, with the partition root if it is a relation's. */
  private readonly all = new Map<string, string | undefined>();
  private readonly typeStates = new Map<string, string>();
  private readonly types = new Map<string, string>();
  private readonly parts: ReadonlyMap<string, readonly string[]>;

  constructor(private readonly facts: CatalogRow) {
    const { functions, builtIns, states, types } = facts;
    this.parts = new Map(types.map(({ oid, parts }) => [oid, parts]));
    const safe = new Set(functions.flatMap(({ name, isSafe }) => (isSafe ? name : [])));
    const callable = functions.filter(
      ({ name }) => safe.has(name) || Object.hasOwn(builtIns, name),
    );
    const versions = callable.map(({ oid, result }) => [states[oid], this.stateOfType(result)]);
    this.whole = tagOf(states);
    if (facts.listedFunctions.length > 0) this.add(this.whole);
    this.base = this.add(tagOf(states[0], versions, facts.hasImplicitCalls && this.whole));
    for (const { oid, name } of types)
      this.types.set(name, tagOf(this.types.get(name), this.stateOfType(oid)));
    for (const tag of this.types.values()) this.add(tag);
  }

  has(tag: string): boolean {
    return this.all.has(tag);
  }

  /** For a cast to a type of that name. Undefined if it is PostgreSQL's own. */
  ofType(name: string): string | undefined {
    return this.types.get(name);
  }

  /** For a call of a function of that name. Undefined unless `safeFunctions` lists one. */
  ofFunction(name: string): string | undefined {
    return this.facts.listedFunctions.includes(name) ? this.whole : undefined;
  }

  /** The state of a table with all its partitions, and of their columns' types. */
  stateOf(family: readonly RelationRow[]): string {
    const states = family.map(({ oid, columns }) => [
      this.facts.states[oid],
      columns.map(({ typeOid }) => this.stateOfType(typeOid)),
    ]);
    return tagOf(states);
  }

  /** `state` is all that the relation's reads rest on. */
  addRelation(root: string, ...state: unknown[]): string {
    return this.add(tagOf(...state), root);
  }

  /** What to invalidate now that the schema is no longer `earlier`. A table's own tags overtake the loads that name its rows by hand. */
  changesSince(earlier: SchemaTags): string[] {
    if (earlier.base !== this.base) return [ANY_TRACKED];
    const gone = [...earlier.all].filter(([tag]) => !this.has(tag));
    const come = [...this.all].filter(([tag]) => !earlier.has(tag));
    if (gone.length + come.length > MAX_CHANGES) return [ANY_TRACKED];
    const tables = new RowSet(0);
    for (const [, root] of [...gone, ...come]) if (root) tables.add(root, undefined);
    return [...gone.map(([tag]) => tag), ...tables.tagsOfWrite()];
  }

  private add(tag: string, root?: string): string {
    this.all.set(tag, root);
    return tag;
  }

  private stateOfType(oid: string | undefined): string {
    if (oid === undefined || !this.parts.has(oid)) return '';
    if (!this.typeStates.has(oid)) {
      const parts = this.parts.get(oid)!.map((part) => this.stateOfType(part));
      this.typeStates.set(oid, tagOf(oid, this.facts.states[oid], parts));
    }
    return this.typeStates.get(oid)!;
  }
}
