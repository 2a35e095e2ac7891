import { Uncached } from './bypass.js';
import { checkNames, invalid, toBoolean } from '../support/checks.js';
import { ignore } from '../support/errors.js';

/** What a cache or a lock service has put off until a transaction ends. */
export interface Participant {
  /** Locks are released after the writes, so that the next holder finds the cache up to date. */
  readonly phase: 'writes' | 'locks';
  /** Throws if the transaction should not commit. */
  check?(): void;
  /** Called as the transaction closes, before any part that outlives it can make another call. */
  handOver?(): void;
  end(): Promise<unknown>;
}

export interface TransactionOptions {
  /** `false` for a nested transaction that commits by itself. Default `true`: it is part of the outer one. */
  join?: boolean;
}

/** One database transaction, as far as caches and locks are concerned. */
export class Transaction {
  isOpen = true;
  private readonly participants = new Map<object, Participant>();

  /** `outer` is the transaction that this one has suspended. */
  constructor(readonly outer: Transaction | undefined) {}

  find<P extends Participant>(owner: object): P | undefined {
    return this.participants.get(owner) as P | undefined;
  }

  enlist<P extends Participant>(owner: object, create: () => P): P {
    if (!this.participants.has(owner)) this.participants.set(owner, create());
    return this.find<P>(owner)!;
  }

  check(): void {
    for (const participant of this.participants.values()) participant.check?.();
  }

  /** Every participant is ended, even if one of them fails. */
  async end(): Promise<void> {
    this.isOpen = false;
    for (const participant of this.participants.values()) participant.handOver?.();
    const outcomes: PromiseSettledResult<unknown>[] = [];
    for (const phase of ['writes', 'locks']) {
      const due = [...this.participants.values()].filter((one) => one.phase === phase);
      outcomes.push(...(await Promise.allSettled(due.map((one) => one.end()))));
    }
    // Work that outlives the transaction keeps this object alive.
    this.participants.clear();
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }
}

/**
 * One call of `aroundTransaction`: a whole transaction, or a part that can be rolled back alone.
 * A factory in it may see uncommitted rows, so its result is for its caller alone.
 */
export class TransactionPart extends Uncached {
  failed = false;
  /** Set if this part is the one that ends the transaction. */
  own: Transaction | undefined;

  constructor(
    private readonly parent: TransactionPart | undefined,
    suspended: Transaction | undefined,
  ) {
    super('transaction');
    if (!parent) this.own = new Transaction(suspended);
  }

  /** A part that outlives the transaction that it joined must be one by itself. */
  get transaction(): Transaction {
    const joined = this.own ?? this.parent!.transaction;
    return joined.isOpen || !this.isOpen ? joined : (this.own = new Transaction(undefined));
  }

  /** Whether what was written in it may have been rolled back. */
  get isUndone(): boolean {
    return this.failed || (!this.own && this.parent!.isUndone);
  }
}

/**
 * Tells every cache and lock that `work` is a database transaction. Inside it, loads bypass the
 * cache, and writes and the release of locks wait until it has ended.
 *
 * @example
 * ```ts
 * import type { DataSource } from 'typeorm';
 * import { aroundTransaction } from 'nestjs-hybrid-cache';
 *
 * declare const source: DataSource;
 * await aroundTransaction(() => source.transaction(() => cache.delete('product:7')));
 * ```
 */
export async function aroundTransaction<T>(
  work: () => T | PromiseLike<T>,
  options: TransactionOptions = {},
): Promise<T> {
  if (typeof work !== 'function')
    throw invalid(
      'work',
      'a function that starts the transaction, as in `() => db.transaction(…)`',
      work,
    );
  checkNames(options, ['join'], 'aroundTransaction()');
  const outer = TransactionPart.current();
  const parent = toBoolean(options.join ?? true, 'join') ? outer : undefined;
  const part = new TransactionPart(parent, outer?.transaction);
  const result = await part.run(work).catch(async (error: unknown) => {
    part.failed = true;
    await part.own?.end().catch(ignore);
    throw error;
  });
  await part.own?.end();
  return result;
}

/** Marks the options of an adapter that `withCacheTransactions` has wrapped. */
export const WRAPPED_ADAPTER = Symbol.for('nestjs-hybrid-cache: wrapped adapter');
