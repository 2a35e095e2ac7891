import { Scope } from '../../scopes/scope.js';
import type { Dependencies } from '../../node/tracker.js';
import type { Analyser } from '../analyser/analyser.js';
import { Untrackable } from '../analyser/model.js';
import { Probes, type Dependency, type Query } from '../analyser/probes.js';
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
  private readonly rows = new RowSet(MAX_ROW_TAGS);
  private readonly probes: Probes;
  private readonly resolving: Promise<void>[] = [];

  constructor(
    /** The driver of another tracker may be used inside the load, and is another database's. */
    readonly tracker: object,
    readonly analyser: Analyser,
    probe: Query,
    private readonly dependencies: Dependencies,
  ) {
    super();
    this.probes = new Probes(probe);
  }

  override async run<T>(factory: () => T | PromiseLike<T>): Promise<T> {
    try {
      return await this.enter(async () => await factory());
    } finally {
      if (this.running > 0) this.refuse('it ended while one of its statements was still running');
      this.end();
      if (!this.isRefused) await Promise.all(this.resolving);
      this.dependencies.add(this.rows.tagsOfRead());
    }
  }

  refuse(reason: string): void {
    if (!this.isOpen) return;
    this.isRefused = true;
    this.dependencies.refuse(reason);
  }

  /** Starts the statement's probes, which run beside it. Returns whether it reads a table. */
  noteStatement(sql: string, parameters: readonly unknown[]): boolean {
    if (this.isRefused) return false;
    try {
      const reads = this.analyser.analyse(sql, parameters);
      this.resolving.push(this.probes.resolve(reads).then((found) => this.add(found)));
      return reads.uses.length > 0;
    } catch (error) {
      this.refuse(error instanceof Untrackable ? error.message : 'its SQL cannot be analysed');
      return false;
    }
  }

  private add(dependencies: readonly Dependency[]): void {
    for (const { table, keys } of dependencies) {
      const digests = [...(keys ?? [])].flatMap(([{ name }, values]) =>
        Array.from(values, (value) => rowDigest(name, value)),
      );
      this.rows.add(table.root, keys && digests);
    }
  }
}
