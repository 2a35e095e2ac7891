// What the log and `status` both say about tables whose triggers are not as they should be.
import { aboutDisabled, type Catalog, type Installation } from './catalog.js';
import { HOW_TO_INSTALL, INSTALL_SQL } from './home.js';

type State = Installation['state'];

const REMEDIES = {
  missing: `no working triggers, so what reads them is not cached. ${HOW_TO_INSTALL}`,
  harmful:
    'can no longer be tracked, and the triggers would fail writes to a foreign partition or get around ' +
    `row-level security. To drop them, run ${INSTALL_SQL}`,
  foreign:
    'the triggers run a function of a role that does not own the table, and which can so read its writes. ' +
    `To drop them, have the table's owner run ${INSTALL_SQL}`,
  reverted: `a node of release 0.3 has put back its own triggers. They work. Once no such node runs, run ${INSTALL_SQL}`,
} satisfies Partial<Record<State, string>>;

/** One sentence for all the tables in that state, or none if there is no such table. */
export function remedyFor({ installations }: Catalog, state: keyof typeof REMEDIES): string[] {
  const labels = installations.filter((one) => one.state === state).map(({ label }) => label);
  const more = labels.length > 10 ? ` and ${labels.length - 10} more` : '';
  return labels.length > 0 ? [`${labels.slice(0, 10).join(', ')}${more}: ${REMEDIES[state]}`] : [];
}

/** For each table whose triggers only need enabling, the statement that does it. */
export function remediesForDisabled(catalog: Catalog): string[] {
  const disabled = catalog.installations.filter(
    ({ state }) => state === 'disabled' || state === 'enabled, but not for every session',
  );
  return disabled.map(aboutDisabled);
}
