import { systemClock } from '../../support/clock.js';
import { ignore, messageOf } from '../../support/errors.js';
import type { FunctionRow } from './catalog-rows.js';
import type { Catalog, Installation, TableChoice } from './catalog.js';
import {
  codeOf,
  INSUFFICIENT_PRIVILEGE,
  LOCK_NOT_AVAILABLE,
  type Connections,
} from './connections.js';
import { INSTALL_SQL } from './home.js';
import { sortedKeys } from './keys.js';
import { remediesForDisabled, remedyFor } from './remedies.js';
import { SLOW, type SchemaWatch } from './schema-watch.js';
import { installNow } from './scripts.js';

/** The pauses before the next try, after a table was in use and after any other failure. */
const SOON = 2000;
const LATER = 60_000;

/** With more tables than this to install, a boot does not wait, and a turn takes several. */
const MANY = 100;
const BATCH = 25;

/** A restore makes the triggers last, and fails on any that exist. */
const IS_RESTORING = `SELECT FROM pg_stat_activity
  WHERE datname = current_database() AND application_name = 'pg_restore' LIMIT 1`;

/** A node takes no key away, since another node may have other `keys`, and the two would take turns. */
const withReportedKeys = (table: Installation): Installation => ({
  ...table,
  keys: table.keys && sortedKeys([...table.keys, ...table.reported]),
});

/** With `install`, keeps our objects up with the catalog. It says what they lack that it does not mend. */
export class Installer {
  private running: Promise<void> | undefined;
  /** The last catalog that it has dealt with, and when to try that one again. */
  private seen: Catalog | undefined;
  private retryAt = Infinity;

  constructor(
    private readonly connections: Connections,
    private readonly schema: SchemaWatch,
    private readonly choice: TableChoice,
    private readonly installs: boolean,
    private readonly log: { warn(message: string): void },
  ) {}

  /** It never rejects. */
  maintain(): Promise<void> {
    return (this.running ??= this.run()
      .catch(ignore)
      .finally(() => (this.running = undefined)));
  }

  /** As `maintain`, for the schema as it is now. It does not wait for the install of many tables. */
  async catchUp(): Promise<void> {
    const { installations } = await this.schema.since(systemClock.now());
    const maintaining = Promise.resolve(this.running).then(() => this.maintain());
    const left = installations.filter(({ state }) => state !== 'current' && state !== 'reverted');
    if (left.length <= MANY || !this.installs) await maintaining;
  }

  reset(): void {
    this.seen = undefined;
  }

  private async run(): Promise<void> {
    const { catalog } = this.schema;
    if (!catalog || (catalog === this.seen && systemClock.now() < this.retryAt)) return;
    const isBooting = !this.seen;
    [this.seen, this.retryAt] = [catalog, Infinity];
    if (isBooting) this.warnOfUnknownNames(catalog);
    if (!this.installs || catalog.facts.isReplica) return this.warnOfWhatIsLacking(catalog);
    for (const remedy of remedyFor(catalog, 'reverted')) this.log.warn(`${remedy}.`);

    this.retryAt = systemClock.now() + SOON;
    if ((await this.connections.column(IS_RESTORING)).length > 0) return;
    this.retryAt = Infinity;
    // Triggers that someone has disabled since the boot are left so.
    const left = ['current', 'reverted', ...(isBooting ? [] : ['disabled'])];
    const due = catalog.installations.filter(({ state }) => !left.includes(state));
    const size = due.length > MANY ? BATCH : 1;
    const canGoOn = due.length === 0 || (await this.install(catalog, [], 'the outbox'));
    for (let from = 0; canGoOn && from < due.length; from += size) {
      const batch = due.slice(from, from + size).map(withReportedKeys);
      if (size > 1 && (await this.install(catalog, batch))) continue;
      for (const table of batch)
        await this.install(catalog, [table], `the triggers of ${table.label}`);
    }
    const isComplete = canGoOn && this.retryAt === Infinity;
    if (isComplete) await this.install(catalog, [], 'the outbox', true);
    if (!this.seen) return;
    await this.schema.since(systemClock.now());
  }

  /** The script skips what is current, so of the nodes that boot together only one installs. A failure is logged under `what`. */
  private async install(
    catalog: Catalog,
    tables: readonly Installation[],
    what?: string,
    admits = false,
  ): Promise<boolean> {
    // After a shutdown, a statement would open the connections again.
    if (!this.seen) return false;
    const { home } = catalog;
    if (!home.outbox && home.impostors.some(({ schema }) => schema === home.schema)) return false;
    try {
      await this.connections.column(installNow(catalog, tables, admits), [], SLOW);
      return true;
    } catch (error) {
      if (!what) return false;
      const isBusy = codeOf(error) === LOCK_NOT_AVAILABLE;
      this.retryAt = Math.min(this.retryAt, systemClock.now() + (isBusy ? SOON : LATER));
      const { hint } = error as { hint?: string };
      const isRefused = hint !== undefined && codeOf(error) === INSUFFICIENT_PRIVILEGE;
      const cause = isRefused ? `${messageOf(error)}. ${hint}` : messageOf(error);
      const remedy = isBusy
        ? 'It is tried again until the transaction that holds the table has ended'
        : `Have the table's owner run ${INSTALL_SQL}`;
      this.log.warn(`could not install ${what} (${cause}). ${remedy}.`);
      return false;
    }
  }

  private warnOfWhatIsLacking(catalog: Catalog): void {
    if (!catalog.home.outbox) return;
    const remedies = [
      ...remedyFor(catalog, 'missing'),
      ...remedyFor(catalog, 'harmful'),
      ...remedyFor(catalog, 'foreign'),
      ...remediesForDisabled(catalog).slice(0, 10),
    ];
    for (const remedy of remedies) this.log.warn(`${remedy}.`);
  }

  private warnOfUnknownNames(catalog: Catalog): void {
    for (const name of this.choice.tables ?? []) {
      if (!name.endsWith('.*') && !catalog.named(name))
        this.log.warn(
          `\`tables\` names "${name}", which does not exist yet. Names are case-sensitive.`,
        );
    }
    for (const problem of catalog.unknownKeys) this.log.warn(`${problem}.`);
    for (const listed of this.choice.safeFunctions ?? []) {
      const isMeant = ({ schema, name, isSafe }: FunctionRow): boolean =>
        isSafe && (listed === name || listed === `${schema}.${name}`);
      if (!catalog.facts.functions.some(isMeant))
        this.log.warn(
          `\`safeFunctions\` names "${listed}", which does not exist yet. Names are case-sensitive, and need their schema unless it is on the search path.`,
        );
    }
  }
}
