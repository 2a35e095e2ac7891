import { Scope } from '../../scopes/scope.js';
import type { Dependencies } from '../../node/tracker.js';
import type { Analyser } from '../analyser/analyser.js';
import { Untrackable } from '../analyser/model.js';
import type { Prober } from '../analyser/prober.js';
import { Probes, tuplesOf } from '../analyser/probes.js';
import { rowDigest, RowSet } from '../rows.js';

/** Half of the default `limits.maxTags`, which leaves room for the entries that a load reads. */
const MAX_ROW_TAGS = 500;

/** Each further statement of a load depends on its whole tables. */
const MAX_STATEMENTS = 2000;
const CANNOT_ANALYSE = 'its SQL cannot be analysed';

/** The SQL that one run of a factory sends through the driver. What the factory leaves running is no part of it. */
export class Observation extends Scope {
  /** Statements that read a table, and have not been answered. */
  running = 0;
  /** How many transactions it has begun. */
  transactions = 0;
  private isRefused = false;
  private readonly probes: Probes;
  private readonly schemaTags = new Set<string>();
  private readonly rows = new RowSet(MAX_ROW_TAGS);

  constructor(
    /** The driver of another tracker may be used inside the load, and is another database's. */
    readonly tracker: object,
    readonly analyser: Analyser,
    prober: Prober,
    private readonly dependencies: Dependencies,
  ) {
    super();
    this.probes = new Probes(prober);
  }

  override async run<T>(factory: () => T | PromiseLike<T>): Promise<T> {
    try {
      return await this.enter(async () => await factory());
    } finally {
      if (this.running > 0) this.refuse('it ended while one of its statements was still running');
      this.end();
      if (!this.isRefused && this.probes.statements.length > 0)
        await this.report().catch(() => this.dependencies.refuse(CANNOT_ANALYSE));
    }
  }

  refuse(reason: string): void {
    if (!this.isOpen) return;
    this.isRefused = true;
    this.dependencies.refuse(reason);
  }

  /** Returns whether the statement uses a table, a view or a type of the database's. */
  noteStatement(sql: string, parameters: readonly unknown[]): boolean {
    if (this.isRefused) return false;
    try {
      const reads = this.analyser.analyse(sql, parameters);
      // Every statement has the schema's base tag.
      if (reads.schemaTags.size === 1) return false;
      for (const tag of reads.schemaTags) this.schemaTags.add(tag);
      if (this.probes.statements.length < MAX_STATEMENTS) this.probes.add(reads);
      else for (const { table } of reads.uses) this.rows.add(table.root, undefined);
      return true;
    } catch (error) {
      this.refuse(error instanceof Untrackable ? error.message : CANNOT_ANALYSE);
      return false;
    }
  }

  private async report(): Promise<void> {
    for (const { table, matches } of await this.probes.resolve()) {
      const digests = matches?.flatMap((match) => {
        const names = match.key.columns.map(({ name }) => name);
        return tuplesOf(match).map((tuple) => rowDigest(names, tuple));
      });
      this.rows.add(table.root, digests);
    }
    this.dependencies.add([...this.schemaTags, ...this.rows.tagsOfRead()]);
  }
}
