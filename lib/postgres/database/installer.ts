import { systemClock } from '../../support/clock.js';
import { ignore, messageOf } from '../../support/errors.js';
import type { Catalog, Installation, TableChoice } from './catalog.js';
import { codeOf, LOCK_NOT_AVAILABLE, type Connections } from './connections.js';
import { HOW_TO_INSTALL, INSTALL_SQL } from './home.js';
import { SLOW, type SchemaWatch } from './schema-watch.js';
import { installNow } from './scripts.js';

/** The pauses before the next try, after a table was in use and after any other failure. */
const SOON = 2000;
const LATER = 60_000;

/** A restore makes the triggers last, and fails on any that exist. */
const IS_RESTORING = `SELECT FROM pg_stat_activity
  WHERE datname = current_database() AND application_name = 'pg_restore' LIMIT 1`;

/** The first few labels of the tables in these states. Undefined if there is none. */
export function labelsOf(
  { installations }: Catalog,
  ...states: Installation['state'][]
): string | undefined {
  const labels = installations
    .filter(({ state }) => states.includes(state))
    .map((one) => one.label);
  const more = labels.length > 10 ? ` and ${labels.length - 10} more` : '';
  return labels.length > 0 ? labels.slice(0, 10).join(', ') + more : undefined;
}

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

  /** As `maintain`, for the schema as it is now. */
  async catchUp(): Promise<void> {
    await this.schema.since(systemClock.now());
    await this.running;
    await this.maintain();
  }

  reset(): void {
    this.seen = undefined;
  }

  private async run(): Promise<void> {
    const { catalog } = this.schema;
    if (!catalog || (catalog === this.seen && systemClock.now() < this.retryAt)) return;
    const isBooting = !this.seen;
    [this.seen, this.retryAt] = [catalog, Infinity];
    if (isBooting) this.warnOfUnknownTables(catalog);
    if (!this.installs || catalog.facts.isReplica) return this.warnOfWhatIsLacking(catalog);
    this.warnOfReversion(catalog);

    this.retryAt = systemClock.now() + SOON;
    if ((await this.connections.column(IS_RESTORING)).length > 0) return;
    this.retryAt = Infinity;
    // Triggers that someone has disabled since the boot are left so.
    const left = ['current', 'reverted', ...(isBooting ? [] : ['disabled'])];
    const due = catalog.installations.filter(({ state }) => !left.includes(state));
    const canGoOn = await this.install(catalog, 'the outbox', []);
    for (const table of canGoOn ? due : [])
      await this.install(catalog, `the triggers of ${table.label}`, [table]);
    await this.schema.since(systemClock.now());
  }

  /** The script skips what is current, so of the nodes that boot together only one installs. */
  private async install(
    { home }: Catalog,
    what: string,
    tables: readonly Installation[],
  ): Promise<boolean> {
    if (!home.outbox && home.impostors.some(({ schema }) => schema === home.schema)) return false;
    try {
      await this.connections.column(installNow(home.schema, tables), [], SLOW);
      return true;
    } catch (error) {
      const isBusy = codeOf(error) === LOCK_NOT_AVAILABLE;
      this.retryAt = Math.min(this.retryAt, systemClock.now() + (isBusy ? SOON : LATER));
      const remedy = isBusy
        ? 'It is tried again until the transaction that holds the table has ended'
        : `Have the table's owner run ${INSTALL_SQL}`;
      this.log.warn(`could not install ${what} (${messageOf(error)}). ${remedy}.`);
      return false;
    }
  }

  private warnOfWhatIsLacking(catalog: Catalog): void {
    if (!catalog.home.outbox) return;
    const broken = labelsOf(catalog, 'missing', 'disabled', 'enabled, but not for every session');
    if (broken)
      this.log.warn(
        `${broken}: no working triggers, so what reads them is not cached. ${HOW_TO_INSTALL}.`,
      );
    const harmed = labelsOf(catalog, 'harmful');
    if (harmed)
      this.log.warn(
        `${harmed}: can no longer be tracked, and the triggers can fail writes to a foreign partition. To drop them, run ${INSTALL_SQL}.`,
      );
  }

  private warnOfReversion(catalog: Catalog): void {
    const reverted = labelsOf(catalog, 'reverted');
    if (reverted)
      this.log.warn(
        `${reverted}: a node of release 0.3 has put back its own triggers. They work. Once no such node runs, run ${INSTALL_SQL}.`,
      );
  }

  private warnOfUnknownTables(catalog: Catalog): void {
    for (const name of this.choice.tables ?? []) {
      if (!name.endsWith('.*') && !catalog.named(name))
        this.log.warn(
          `\`tables\` names "${name}", which does not exist yet. Names are case-sensitive.`,
        );
    }
  }
}
