import { awaitingScopes, Scope, type ScopeOwner } from '../scopes/scope.js';
import { TransactionPart, type Participant } from '../scopes/transaction.js';
import type { Lock } from './lock-options.js';
import { CriticalSection, throwIfLost } from './section.js';

/** A section that a call is inside of, its lock, and the part of a transaction in which it began. */
interface Enclosure {
  readonly service: object;
  readonly key: string;
  readonly section: CriticalSection;
  readonly part: TransactionPart | undefined;
}

/** A scope that has locks, which the calls inside it enter. @internal */
export abstract class LockScope extends Scope {
  abstract readonly enclosures: readonly Enclosure[];

  enclosureOf(service: object, key: string): Enclosure | undefined {
    return this.enclosures.find((one) => one.service === service && one.key === key);
  }

  /** Whether another call is waiting for one of its locks, or may be. */
  async areWanted(): Promise<boolean> {
    for (const { section } of this.isOpen ? this.enclosures : [])
      if (section.holdsUpSibling || (await section.hold?.lock.isWanted())) return true;
    return false;
  }
}

/** The locks of one `withLock` call, while its work runs. @internal */
export class HeldLocks extends LockScope {
  readonly enclosures: readonly Enclosure[];
  /** The call itself, and each piece of its work that may outlast it. */
  private users = 1;

  constructor(
    service: object,
    sections: readonly CriticalSection[],
    /** What the work was given: the lock, or the group of them. */
    readonly shown: Lock,
    override readonly owner: ScopeOwner | undefined,
  ) {
    super();
    const part = TransactionPart.current();
    this.enclosures = sections.map((section) => ({
      service,
      key: section.hold!.lock.key,
      section,
      part,
    }));
  }

  /** Holds the locks until this work has ended too, even if the call is answered before that. */
  holdFor(work: Promise<unknown>): void {
    this.users++;
    const end = (): void => this.end();
    const ended = work.then(end, end);
    for (const { section } of this.enclosures) section.holdFor(ended);
  }

  override end(): void {
    if (--this.users === 0) super.end();
  }
}

/** A lock that a transaction keeps. */
interface KeptLock {
  readonly section: CriticalSection;
  /** The parts that have taken it. */
  readonly parts: Set<TransactionPart>;
  /** The transactions that keep it. There are several if parts have outlived the first. */
  keepers: number;
}

/** The locks of one service that a transaction keeps until it ends. */
class TransactionLocks implements Participant {
  readonly phase = 'locks';
  readonly kept = new Map<string, KeptLock>();

  constructor(private readonly service: object) {}

  static of({ transaction }: TransactionPart, service: object): TransactionLocks {
    return transaction.enlist(service, () => new TransactionLocks(service));
  }

  check(): void {
    throwIfLost([...this.kept.values()].map(({ section }) => section));
  }

  /** A part that goes on has become a transaction of its own, and keeps what it has taken. */
  handOver(): void {
    for (const [key, lock] of this.kept) {
      for (const part of lock.parts) {
        const heir = part.transaction.isOpen && TransactionLocks.of(part, this.service);
        if (!heir || heir.kept.has(key)) continue;
        heir.kept.set(key, lock);
        lock.keepers++;
      }
    }
  }

  async end(): Promise<void> {
    const last = [...this.kept.values()].filter((lock) => --lock.keepers === 0);
    await Promise.all(last.map(({ section }) => section.finish()));
    this.check();
  }
}

/** Keeps locks past the end of the calls that take them, for work that has to follow under them. @internal */
export class LockKeeper extends LockScope {
  readonly enclosures: Enclosure[] = [];
  private readonly part = TransactionPart.current();

  /** Begins to keep a lock, inside the `nearest` section that has it. */
  keep(
    service: object,
    key: string,
    nearest: Enclosure | undefined,
    reentrant: boolean,
  ): Enclosure {
    const { part } = this;
    const section = new CriticalSection(sectionAround(service, key, nearest, part, reentrant));
    const kept = { service, key, section, part };
    this.enclosures.push(kept);
    return kept;
  }

  /** Throws `LockLostError` if one of the locks was lost. */
  async release(): Promise<void> {
    const sections = this.enclosures.map(({ section }) => section);
    await Promise.all(sections.map((section) => section.finish()));
    throwIfLost(sections);
  }
}

/** The scopes whose locks a call chain is under, from the innermost. @internal */
export function locksIn(open?: readonly Scope[]): LockScope[] {
  return awaitingScopes(open).filter(
    (scope): scope is LockScope => scope instanceof LockScope && scope.enclosures.length > 0,
  );
}

/** The innermost lock of this call chain, inside `withLock` or a `@WithLock` method. */
export function currentLock(): Lock | undefined {
  return locksIn().find((scope) => scope instanceof HeldLocks)?.shown;
}

/** The section that a `withLock` call on `key` is inside of. In a transaction there always is one. @internal */
export function enclosingSection(
  service: object,
  key: string,
  keeper: LockKeeper | undefined,
  reentrant: boolean,
): CriticalSection | undefined {
  const scopes = locksIn();
  const among = (kind: typeof HeldLocks | typeof LockKeeper): Enclosure[] =>
    scopes.flatMap((scope) => (scope instanceof kind && scope.enclosureOf(service, key)) || []);
  const held = among(HeldLocks);
  let nearest = reentrant ? held[0] : undefined;
  // A keeper waits for the calls inside it, so they take turns in its section, as in a transaction's.
  for (const kept of among(LockKeeper)) {
    const isInside = ({ section }: Enclosure): boolean => kept.section.isInside(section);
    if ((!nearest || isInside(nearest)) && (reentrant || !held.some(isInside))) nearest = kept;
  }
  if (keeper && !keeper.enclosureOf(service, key))
    nearest = keeper.keep(service, key, nearest, reentrant);
  return sectionAround(service, key, nearest, TransactionPart.current(), reentrant);
}

/** The `nearest` section, or that of the transaction if this began inside it. */
function sectionAround(
  service: object,
  key: string,
  nearest: Enclosure | undefined,
  part: TransactionPart | undefined,
  reentrant: boolean,
): CriticalSection | undefined {
  const transaction = part?.transaction;
  const enclosing = nearest?.part?.transaction;
  if (!transaction?.isOpen || enclosing === transaction) return nearest?.section;

  const { kept } = TransactionLocks.of(part!, service);
  let lock = kept.get(key);
  if (!lock) {
    // A suspended transaction waits for this one, so this one must not wait for its locks.
    let held: KeptLock | undefined;
    for (
      let outer = reentrant ? transaction.outer : undefined;
      !held && outer && outer !== enclosing;
      outer = outer.outer
    )
      held = outer.isOpen ? outer.find<TransactionLocks>(service)?.kept.get(key) : undefined;
    lock = {
      section: new CriticalSection((held ?? nearest)?.section),
      parts: new Set(),
      keepers: 1,
    };
    kept.set(key, lock);
  }
  lock.parts.add(part!);
  return lock.section;
}
