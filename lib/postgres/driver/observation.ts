import { Scope } from '../../scopes/scope.js';
import type { Dependencies } from '../../node/tracker.js';
import type { Analyser } from '../analyser/analyser.js';
import { Untrackable } from '../analyser/model.js';
import type { Reads } from '../analyser/bounds.js';
import type { Prober } from '../analyser/prober.js';
import { Probes, tuplesOf } from '../analyser/probes.js';
import { rowDigest, RowSet } from '../rows.js';

/** Half of the default `limits.maxTags`, which leaves room for the entries that a load reads. */
const MAX_ROW_TAGS = 500;

/** The SQL that one run of a factory sends through the driver. What the factory leaves running is no part of it. */
export class Observation extends Scope {
  /** Statements that read a table, and have not been answered. */
  running = 0;
  /** How many transactions it has begun. */
  transactions = 0;
  private isRefused = false;
  private readonly statements: Reads[] = [];

  constructor(
    /** The driver of another tracker may be used inside the load, and is another database's. */
    readonly tracker: object,
    readonly analyser: Analyser,
    private readonly prober: Prober,
    private readonly dependencies: Dependencies,
  ) {
    super();
  }

  override async run<T>(factory: () => T | PromiseLike<T>): Promise<T> {
    try {
      return await this.enter(async () => await factory());
    } finally {
      if (this.running > 0) this.refuse('it ended while one of its statements was still running');
      this.end();
      if (!this.isRefused && this.statements.some(({ uses }) => uses.length > 0))
        this.dependencies.add(await this.tagsOfReads());
    }
  }

  refuse(reason: string): void {
    if (!this.isOpen) return;
    this.isRefused = true;
    this.dependencies.refuse(reason);
  }

  /** Returns whether the statement reads a table. */
  noteStatement(sql: string, parameters: readonly unknown[]): boolean {
    if (this.isRefused) return false;
    try {
      const reads = this.analyser.analyse(sql, parameters);
      this.statements.push(reads);
      return reads.uses.length > 0;
    } catch (error) {
      this.refuse(error instanceof Untrackable ? error.message : 'its SQL cannot be analysed');
      return false;
    }
  }

  private async tagsOfReads(): Promise<string[]> {
    const rows = new RowSet(MAX_ROW_TAGS);
    for (const { table, matches } of await new Probes(this.prober).resolve(this.statements)) {
      const digests = matches?.flatMap((match) => {
        const names = match.key.columns.map(({ name }) => name);
        return tuplesOf(match).map((tuple) => rowDigest(names, tuple));
      });
      rows.add(table.root, digests);
    }
    return [...this.statements.flatMap(({ schemaTags }) => [...schemaTags]), ...rows.tagsOfRead()];
  }
}
