import type { CatalogRow, RelationRow } from './catalog-rows.js';
import { keysIn, triggerSource } from './functions.js';
import type { Home } from './home.js';
import { isSameKey, type KeyNames } from './keys.js';
import { TRIGGERS } from './objects.js';
import { triggerSourceOfVersion1 } from './version-1.js';

/**
 * What a table's triggers are like. Those that are `outdated` work, but lack a newer key. Those of
 * `version 1` work too, and are `reverted` if a node of release 0.3 has written them since the upgrade.
 */
export type TriggerState =
  | 'current'
  | 'outdated'
  | 'version 1'
  | 'reverted'
  | 'disabled'
  | 'enabled, but not for every session'
  | 'missing';

const withoutSpacing = (source: string): string => source.replace(/\s+/g, ' ');

/** `reported` are the keys that they report, if they work. `owner` is that of the table, or of its partition root. */
export function inspectTriggers(
  { triggers, columns }: RelationRow,
  wanted: readonly KeyNames[],
  owner: string,
  { facts, home }: { facts: CatalogRow; home: Home },
): { state: TriggerState; reported?: KeyNames[] } {
  const { schema, outbox } = home;
  const [first] = triggers;
  const isInPlace = TRIGGERS.every(({ name, type }) => {
    const found = triggers.find((trigger) => trigger.name === name);
    return found?.isPlain && found.type === type && found.function === first.function;
  });
  if (!isInPlace || !outbox?.writers.includes(first.owner)) return { state: 'missing' };

  const source = facts.sources[first.function];
  const reported = keysIn(source);
  const has = (write: typeof triggerSource): boolean =>
    withoutSpacing(source) === withoutSpacing(write(schema, reported));
  const isVersion2 =
    has(triggerSource) && outbox.actsAs.includes(first.owner) && outbox.trusts.includes(owner);
  if (!isVersion2 && !has(triggerSourceOfVersion1)) return { state: 'missing' };

  if (triggers.some(({ enabled }) => enabled === 'D')) return { state: 'disabled' };
  if (triggers.some(({ enabled }) => enabled !== 'A'))
    return { state: 'enabled, but not for every session' };
  if (!isVersion2)
    return { state: first.age < (outbox.upgradeAge ?? -1) ? 'reverted' : 'version 1', reported };
  // A function that names a column which is gone reports every write as one to the whole table.
  const isWhole = reported.flat().every((name) => columns.some((column) => column.name === name));
  const hasAllKeys = wanted.every((key) => reported.some((one) => isSameKey(one, key)));
  return { state: isWhole && hasAllKeys ? 'current' : 'outdated', reported };
}

/**
 * Whether the triggers of a table and its partitions must go. Their transition tables cannot take the rows
 * of a foreign child, and those of version 1 report keys that row-level security hides.
 */
export function doHarm(family: readonly RelationRow[], { facts }: { facts: CatalogRow }): boolean {
  const isForeignChild = ({ kind, inherits }: RelationRow): boolean => kind === 'f' && inherits;
  return family.some(
    ({ kind, inherits, hasRowSecurity, triggers }) =>
      kind === 'f' ||
      (inherits && facts.relations.some(isForeignChild)) ||
      (hasRowSecurity &&
        triggers.some((one) => !facts.sources[one.function].includes('relrowsecurity'))),
  );
}
