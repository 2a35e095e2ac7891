import type {
  Claim,
  EntryStore,
  Invalidation,
  InvalidationLog,
  KeyState,
  LeaseGrant,
  NewEntry,
  Renewal,
  StoreCall,
} from '../protocol/ports.js';
import { ignore } from '../support/errors.js';

/**
 * Joins entries to a log that cannot be reached in the same atomic step, as in a store of
 * separate records. A read asks the log beside the entry; a write asks it first.
 */
export class SplitLogEntries implements EntryStore {
  /** For each key with a call that is waiting for the log: when its last call will have gone out. */
  private readonly held = new Map<string, Promise<unknown>>();

  constructor(
    private readonly entries: EntryStore,
    private readonly log: InvalidationLog,
  ) {}

  read(key: string, call: StoreCall): Promise<KeyState> {
    return this.beside(key, call, () => this.entries.read(key, call));
  }

  claim(key: string, claim: Claim, call: StoreCall): Promise<KeyState> {
    return this.beside(key, call, () => this.entries.claim(key, claim, call));
  }

  pull(key: string, call: StoreCall): Promise<KeyState> {
    return this.beside(key, call, () => this.entries.pull(key, call));
  }

  renew(key: string, grant: LeaseGrant, call: StoreCall): Promise<boolean> {
    return this.inTurn(key, () => this.entries.renew(key, grant, call));
  }

  release(key: string, token: number, keepTicket: boolean, call: StoreCall): Promise<void> {
    return this.inTurn(key, () => this.entries.release(key, token, keepTicket, call));
  }

  invalidate(key: string, mode: Invalidation, call: StoreCall): Promise<void> {
    return this.inTurn(key, () => this.entries.invalidate(key, mode, call));
  }

  touch(key: string, renewal: Renewal, call: StoreCall): Promise<boolean> {
    return this.inTurn(key, () => this.entries.touch(key, renewal, call));
  }

  fill(
    key: string,
    entry: NewEntry,
    grant: LeaseGrant,
    tags: readonly string[],
    call: StoreCall,
  ): Promise<boolean> {
    // G2: a tag or a clear that comes after this answer is later than the entry's stamp, and so kills it.
    return this.after(key, this.log.supersedes(grant.logPosition, tags, call), (superseded) =>
      superseded
        ? this.entries.release(key, grant.token, false, call).then(() => false)
        : this.entries.fill(key, entry, grant, tags, call),
    );
  }

  write(key: string, entry: NewEntry, call: StoreCall): Promise<void> {
    return this.after(key, this.log.position(call), (logPosition) =>
      this.entries.write(key, entry, call, logPosition),
    );
  }

  add(key: string, entry: NewEntry, replace: number, call: StoreCall): Promise<KeyState> {
    return this.decide('add', key, entry, replace, call);
  }

  increment(key: string, entry: NewEntry, replace: number, call: StoreCall): Promise<KeyState> {
    return this.decide('increment', key, entry, replace, call);
  }

  purge(generation: number, cursor: unknown, call: StoreCall): Promise<unknown> {
    return this.entries.purge(generation, cursor, call);
  }

  private decide(
    method: 'add' | 'increment',
    key: string,
    entry: NewEntry,
    replace: number,
    call: StoreCall,
  ): Promise<KeyState> {
    return this.after(key, this.log.position(call), async (position) => ({
      ...(await this.entries[method](key, entry, replace, call, position)),
      position,
    }));
  }

  private async beside(
    key: string,
    call: StoreCall,
    read: () => Promise<KeyState>,
  ): Promise<KeyState> {
    const [state, position] = await Promise.all([this.inTurn(key, read), this.log.position(call)]);
    state.position = position;
    return state;
  }

  private inTurn<T>(key: string, send: () => Promise<T>): Promise<T> {
    return this.held.has(key) ? this.after(key, Promise.resolve(), send) : send();
  }

  /** Sends once `answer` is in, and holds back later calls on the key until then. */
  private after<A, T>(
    key: string,
    answer: Promise<A>,
    send: (answer: A) => Promise<T>,
  ): Promise<T> {
    // The wrapper object keeps `sent` from waiting for the reply.
    const sent = Promise.allSettled([this.held.get(key), answer])
      .then(() => answer)
      .then((value) => ({ reply: send(value) }));
    const turn: Promise<unknown> = sent.catch(ignore).then(() => {
      if (this.held.get(key) === turn) this.held.delete(key);
    });
    this.held.set(key, turn);
    return sent.then(({ reply }) => reply);
  }
}
