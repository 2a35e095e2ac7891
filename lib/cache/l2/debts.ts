import type { Invalidation } from '../../protocol/ports.js';
import { ignore } from '../../support/errors.js';

/** What is owed for a key. `notice`: L2 has the write, but the other nodes have not been told. */
export type Debt = Invalidation | 'notice';

interface Owed<T> {
  readonly debt: T;
  /** A write settles only the debts from before it began. */
  readonly since: number;
}

const WEIGHT: Record<Debt, number> = { notice: 0, expire: 1, delete: 2 };

class Ledger<T extends Debt> extends Map<string, Owed<T>> {
  owe(name: string, debt: T, since: number): void {
    const earlier = this.get(name)?.debt ?? debt;
    this.set(name, { debt: WEIGHT[earlier] > WEIGHT[debt] ? earlier : debt, since });
  }

  settle(name: string, paid: T, began: number): void {
    const owed = this.get(name);
    if (owed && owed.since <= began && WEIGHT[owed.debt] <= WEIGHT[paid]) this.delete(name);
  }
}

/**
 * The writes that L2 has not confirmed: those under way, and those that failed and are owed.
 * While one is open, what L2 holds for its key or tag is not trusted. Only names are kept, so an
 * old value can never be replayed.
 */
export class Debts {
  readonly keys = new Ledger<Debt>();
  readonly tags = new Ledger<Invalidation>();
  /** When a `clear` became owed, or 0. It covers everything else. */
  private clearSince = 0;
  private sequence = 0;
  private readonly writing = new Map<string, Promise<unknown>>();
  private readonly tagsUnderWay: Record<Invalidation, Map<string, number>> = {
    delete: new Map(),
    expire: new Map(),
  };
  private readonly tagWrites = new Set<Promise<void>>();
  private clearing: Promise<unknown> | undefined;
  onDebt: ((overflowed: boolean) => void) | undefined;

  /** With a capacity of 0, nothing is remembered. */
  constructor(private readonly capacity: number) {}

  get size(): number {
    return this.keys.size + this.tags.size + Number(this.owesClear);
  }

  get owesClear(): boolean {
    return this.clearSince > 0;
  }

  /** Resolves when the writes now under way on the key have been confirmed or become debts. */
  underWay(key: string): Promise<unknown> | undefined {
    const write = this.writing.get(key);
    return write && this.clearing ? Promise.all([write, this.clearing]) : (write ?? this.clearing);
  }

  allUnderWay(): Promise<unknown> {
    return Promise.allSettled([
      ...this.writing.values(),
      ...this.tagWrites,
      Promise.resolve(this.clearing),
    ]);
  }

  distrusts(key: string): boolean {
    return (
      this.owesClear || (this.keys.size > 0 && (this.keys.get(key)?.debt ?? 'notice') !== 'notice')
    );
  }

  judge(tags: readonly string[]): Invalidation | undefined {
    let verdict: Invalidation | undefined;
    for (const tag of tags) {
      const owed = this.tags.get(tag)?.debt;
      if (owed === 'delete' || this.tagsUnderWay.delete.has(tag)) return 'delete';
      if (owed === 'expire' || this.tagsUnderWay.expire.has(tag)) verdict = 'expire';
    }
    return verdict;
  }

  /** The returned promise settles as `write` does, once the books are up to date. */
  trackKey(key: string, debt: Debt, write: Promise<unknown>): Promise<void> {
    const tracked = this.track(this.keys, key, debt, write);
    if (debt === 'notice') return tracked;
    const earlier = this.writing.get(key);
    const finish = (): void => {
      if (this.writing.get(key) === ended) this.writing.delete(key);
    };
    const ended: Promise<unknown> = (
      earlier ? Promise.allSettled([earlier, tracked]) : tracked
    ).then(finish, finish);
    this.writing.set(key, ended);
    return tracked;
  }

  trackTag(tag: string, mode: Invalidation, write: Promise<unknown>): Promise<void> {
    const underWay = this.tagsUnderWay[mode];
    underWay.set(tag, (underWay.get(tag) ?? 0) + 1);
    const tracked = this.track(this.tags, tag, mode, write);
    this.tagWrites.add(tracked);
    return tracked.finally(() => {
      this.tagWrites.delete(tracked);
      const left = underWay.get(tag)! - 1;
      if (left > 0) underWay.set(tag, left);
      else underWay.delete(tag);
    });
  }

  trackClear(write: Promise<unknown>): Promise<void> {
    const began = this.sequence;
    const tracked = write.then(
      () => {
        if (this.clearSince <= began) this.clearSince = 0;
      },
      (error: unknown) => {
        if (this.capacity > 0) this.oweClear();
        this.onDebt?.(false);
        throw error;
      },
    );
    const ended: Promise<unknown> = Promise.all([this.clearing, tracked.catch(ignore)]).then(() => {
      if (this.clearing === ended) this.clearing = undefined;
    });
    this.clearing = ended;
    return tracked;
  }

  forgive(): void {
    this.keys.clear();
    this.tags.clear();
    this.clearSince = 0;
  }

  private track<T extends Debt>(
    ledger: Ledger<T>,
    name: string,
    debt: T,
    write: Promise<unknown>,
  ): Promise<void> {
    const began = this.sequence;
    return write.then(
      () => ledger.settle(name, debt, began),
      (error: unknown) => {
        const overflows =
          this.capacity > 0 && !ledger.has(name) && this.size >= this.capacity && !this.owesClear;
        if (overflows || this.owesClear) this.oweClear();
        else if (this.capacity > 0) ledger.owe(name, debt, ++this.sequence);
        this.onDebt?.(overflows);
        throw error;
      },
    );
  }

  private oweClear(): void {
    this.forgive();
    this.clearSince = ++this.sequence;
  }
}
