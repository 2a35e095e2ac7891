import { openScopes, Scope } from '../scopes/scope.js';
import { TransactionPart, type Participant } from '../scopes/transaction.js';
import type { HeldLock } from './held-lock.js';
import type { Lock } from './lock-options.js';
import { CriticalSection, throwIfLost } from './section.js';

/** A section that a call is inside of, and the part of a transaction in which that began. */
interface Enclosure {
  readonly section: CriticalSection;
  readonly part: TransactionPart | undefined;
}

/** The locks of one `withLock` call, while its work runs. @internal */
export class HeldLocks extends Scope {
  readonly enclosures: readonly (Enclosure & { readonly lock: HeldLock })[];

  constructor(
    readonly service: object,
    sections: readonly CriticalSection[],
    /** What the work was given: the lock, or the group of them. */
    readonly shown: Lock,
  ) {
    super();
    const part = TransactionPart.current();
    this.enclosures = sections.map((section) => ({ section, part, lock: section.hold!.lock }));
  }

  /** Whether another call is waiting for one of them, or may be. */
  async areWanted(): Promise<boolean> {
    for (const { section, lock } of this.isOpen ? this.enclosures : [])
      if (section.holdsUpSibling || (await lock.isWanted())) return true;
    return false;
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
export class LockKeeper {
  private readonly part = TransactionPart.current();
  private readonly kept: (Enclosure & { service: object; key: string; frame?: Enclosure })[] = [];

  /** Undefined for a call that is inside one whose lock is kept here already. */
  enclose(
    service: object,
    key: string,
    frame: Enclosure | undefined,
    reentrant: boolean,
  ): Enclosure | undefined {
    const { part } = this;
    let lock = this.kept.find((one) => one.service === service && one.key === key);
    if (!lock) {
      const section = new CriticalSection(sectionAround(service, key, frame, part, reentrant));
      this.kept.push((lock = { service, key, frame, section, part }));
    }
    return lock.frame === frame ? lock : undefined;
  }

  /** Releases the locks. Throws `LockLostError` if one was lost. */
  async end(): Promise<void> {
    await Promise.all(this.kept.map(({ section }) => section.finish()));
    throwIfLost(this.kept.map(({ section }) => section));
  }
}

/** The innermost lock of this call chain, inside `withLock` or a `@WithLock` method. */
export function currentLock(): Lock | undefined {
  return HeldLocks.current()?.shown;
}

/** The section that a `withLock` call on `key` is inside of. In a transaction there always is one. @internal */
export function enclosingSection(
  service: object,
  key: string,
  keeper: LockKeeper | undefined,
  reentrant: boolean,
): CriticalSection | undefined {
  const frame = (reentrant ? openScopes() : [])
    .flatMap((scope) =>
      scope instanceof HeldLocks && scope.service === service ? scope.enclosures : [],
    )
    .find(({ lock }) => lock.key === key);
  const nearest = keeper?.enclose(service, key, frame, reentrant) ?? frame;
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
