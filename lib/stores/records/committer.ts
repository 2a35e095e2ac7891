import { hash } from 'node:crypto';
import { StoreRefusal, type StoreCall } from '../../protocol/ports.js';
import { bytesOf, type RecordBackend } from './backend.js';

/** How one kind of record is read and written. */
export interface Format<S> {
  empty(): S;
  /** Undefined if the bytes are not such a record. */
  decode(bytes: Buffer, now: number): S | undefined;
  encode(state: S): Buffer;
}

/** A record while it is being changed. */
export class PendingChange<S> {
  /** Set by `save`. At or before `now`, the record is removed. */
  expiresAt: number | undefined;
  /** If the store refuses the changed record, removing it does as well. */
  mayRemove = false;

  constructor(
    public state: S,
    readonly now: number,
    readonly damaged: boolean,
  ) {
    if (damaged) this.expiresAt = now;
  }

  save(expiresAt: number): void {
    this.expiresAt = expiresAt;
  }
}

interface Change<S> {
  readonly call: StoreCall;
  apply(pending: PendingChange<S>): unknown;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** A backend that answers at once would otherwise keep the call's timeout from ever firing. */
const MAX_ATTEMPTS = 1000;
/** How many records one call of `changeSome` changes. */
const STEP = 50;

/**
 * Changes records of one kind atomically, by read, change and compare-and-swap.
 *
 * Changes to an id that arrive while it is being committed are applied together in the next
 * commit. That keeps their order, and a thousand calls on one key cost two commits.
 */
export class Committer<S> {
  private readonly waiting = new Map<string, Change<S>[]>();

  constructor(
    private readonly backend: RecordBackend,
    readonly prefix: string,
    private readonly format: Format<S>,
  ) {}

  /** Hashing makes any key safe as a file name or a subject, and bounds its length. */
  idOf(key: string): string {
    return this.prefix + hash('sha256', key, 'hex');
  }

  /** `apply` runs again if another node wrote first, so it must touch only the pending change. */
  change<R>(id: string, call: StoreCall, apply: (pending: PendingChange<S>) => R): Promise<R> {
    return new Promise((resolve, reject) => {
      const change = { call, apply, resolve, reject } as Change<S>;
      const queue = this.waiting.get(id);
      if (queue) queue.push(change);
      else void this.drain(id, [change]);
    });
  }

  /** Changes some of all the records. Returns where to go on, or undefined at the end. */
  async changeSome(
    cursor: unknown,
    call: StoreCall,
    apply: (pending: PendingChange<S>) => void,
  ): Promise<unknown> {
    const ids = (cursor as AsyncIterator<string> | undefined) ?? this.listIds();
    const batch: string[] = [];
    while (batch.length < STEP) {
      const next = await ids.next();
      if (next.done) break;
      batch.push(next.value);
    }
    await Promise.all(batch.map((id) => this.change(id, call, apply)));
    return batch.length === STEP ? ids : undefined;
  }

  private async *listIds(): AsyncIterator<string> {
    yield* this.backend.list(this.prefix);
  }

  private async drain(id: string, queue: Change<S>[]): Promise<void> {
    this.waiting.set(id, queue);
    while (queue.length > 0) await this.settle(id, queue.splice(0));
    this.waiting.delete(id);
  }

  private async settle(id: string, changes: Change<S>[]): Promise<void> {
    try {
      for (let attempts = 1; !(await this.commit(id, changes)); attempts++) {
        if (attempts === MAX_ATTEMPTS)
          throw new Error(`a record failed ${attempts} swaps in a row`);
      }
      for (const change of changes) change.reject(ABANDONED);
    } catch (error) {
      if (error instanceof StoreRefusal && changes.length > 1) await this.settleApart(id, changes);
      else for (const change of changes) change.reject(error);
    }
  }

  /** One change that is refused must not fail the others. Halving finds it in few commits. */
  private async settleApart(id: string, changes: Change<S>[]): Promise<void> {
    const half = changes.length >> 1;
    await this.settle(id, changes.slice(0, half));
    await this.settle(id, changes.slice(half));
  }

  private async commit(id: string, changes: Change<S>[]): Promise<boolean> {
    if (changes.every(({ call }) => call.abandoned)) return true;
    const stored = await this.backend.get(id);
    const now = this.backend.now();
    const state = stored?.data.length
      ? this.format.decode(bytesOf(stored), now)
      : this.format.empty();
    const pending = new PendingChange(state ?? this.format.empty(), now, state === undefined);
    const wanted = changes.filter(({ call }) => !call.abandoned);
    const results = wanted.map((change) => change.apply(pending));

    const { expiresAt } = pending;
    if (expiresAt !== undefined) {
      const record =
        expiresAt > pending.now
          ? { data: this.format.encode(pending.state), expiresAt }
          : undefined;
      try {
        if ((record ?? stored) && !(await this.backend.swap(id, stored?.revision, record)))
          return false;
      } catch (error) {
        if (!(error instanceof StoreRefusal && pending.mayRemove && wanted.length === 1))
          throw error;
        if (stored && !(await this.backend.swap(id, stored.revision, undefined))) return false;
      }
    }
    wanted.forEach((change, index) => change.resolve(results[index]));
    return true;
  }
}

/** For changes that were left out. Rejecting one that has been resolved does nothing. */
const ABANDONED = new Error('The call timed out before its turn.');
