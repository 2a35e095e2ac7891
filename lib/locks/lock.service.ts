import type { LockAttempt } from '../protocol/ports.js';
import type { Remote } from '../remote/remote.js';
import { onAbort } from '../support/abortable.js';
import { Alarm } from '../support/alarm.js';
import { CheckRun } from '../scopes/bypass.js';
import type { ScopeOwner } from '../scopes/scope.js';
import { toFunction } from '../support/checks.js';
import type { NodeContext } from '../node/context.js';
import {
  ConfigurationError,
  ignore,
  LockTimeoutError,
  StoreUnavailableError,
} from '../support/errors.js';
import { nextToken } from '../support/ids.js';
import { Timers } from '../support/timers.js';
import { CallOrder, type Place } from './call-order.js';
import { enclosingSection, HeldLocks, type LockKeeper } from './current-lock.js';
import { HeldLock, type LockParts } from './held-lock.js';
import { localLockBackend, sharedLockBackend } from './lock-backend.js';
import { LockGroup } from './lock-group.js';
import { LockListing, type LockInfo } from './lock-listing.js';
import {
  parseLockOptions,
  toLockKeys,
  type Lock,
  type LockKey,
  type LockOptions,
  type LockSettings,
} from './lock-options.js';
import { CriticalSection, throwIfLost, type LockGrant } from './section.js';
import { queueName, WaiterSignals, WaiterQueues } from './waiter-queues.js';

/** Locks with leases: across the fleet with an L2, and otherwise in this process. */
export class LockService {
  /** @internal */
  readonly listing: LockListing;
  private readonly parts: LockParts;
  private readonly defaults: LockSettings;
  /** One for each `withLock` that has the lock or waits for it. It resolves when that has ended. */
  private readonly running = new Set<Promise<void>>();
  /** By key: resolves when the calls that have been cancelled on this node have released it. */
  private readonly releasing = new Map<string, Promise<unknown>>();
  private readonly queues = new WaiterQueues();
  private readonly order = new CallOrder();
  private interruption: Error | undefined;

  /** @internal */
  constructor(node: NodeContext, remote: Remote, defaults: LockSettings) {
    const backend = remote.l2 ? sharedLockBackend(remote.l2) : localLockBackend(node);
    this.parts = {
      node,
      timers: new Timers(node.clock),
      backend,
      turns: new WaiterSignals(remote),
      held: new Set(),
    };
    this.defaults = defaults;
    this.listing = new LockListing(this.parts, this.queues, remote.fleet);
  }

  /** The lock, or one of its permits, if that is free and nobody is waiting for it. */
  async tryAcquire(key: LockKey, options?: LockOptions): Promise<Lock | undefined> {
    return this.takeHandle(key, { ...this.settingsFor(options), wait: 0 }, true);
  }

  /** Waits its turn. Throws `LockTimeoutError` after `wait`. */
  async acquire(key: LockKey, options?: LockOptions): Promise<Lock> {
    return (await this.takeHandle(key, this.settingsFor(options), false))!;
  }

  /**
   * Runs `work` under the lock, or under all the locks of a list. It is re-entrant within one call
   * chain, where parallel calls take turns. In a transaction, the lock is kept until that ends.
   * Throws `LockLostError` if the lease was lost meanwhile, unless `work` itself throws.
   *
   * @example
   * ```ts
   * await locks.withLock('stock:7', async ({ signal }) => db.findProduct(7, { signal }));
   * ```
   */
  withLock<T>(
    key: LockKey,
    work: (lock: Lock) => T | Promise<T>,
    options?: LockOptions,
  ): Promise<T> {
    return this.section(key, work, options, false) as Promise<T>;
  }

  /** Who holds the lock, and how many wait for it. Undefined if nobody does either. */
  inspect(key: string): Promise<LockInfo | undefined> {
    return this.listing.inspect(key);
  }

  /** The locks that are held or waited for, in no order. Throws on a store that keeps only digests of keys. */
  list(): AsyncIterable<LockInfo> {
    return this.listing.list();
  }

  /** Keeps a call's place for the lock while it does something else first. @internal */
  reserve(key: LockKey): Place {
    return this.order.reserve([key].flat());
  }

  /** As `withLock`. With `skip`, a busy lock gives undefined. A `keeper` puts off the release. @internal */
  async section<T>(
    key: LockKey,
    work: (lock: Lock) => T | Promise<T>,
    options: LockOptions | undefined,
    skip: boolean,
    owner?: ScopeOwner,
    keeper?: LockKeeper,
    reserved?: Place,
  ): Promise<T | undefined> {
    const settings = this.settingsFor(options);
    toFunction(work, 'work');
    const place = reserved ?? this.reserve(toLockKeys(key, this.parts.node.limits.maxKeyLength));
    const sections = await this.takeAll(key, { ...settings, place }, skip, async (name, left) => {
      const section = new CriticalSection(enclosingSection(this, name, keeper, settings.reentrant));
      if (place.isOpen && place.ahead) await place.ahead;
      return (await this.enter(section, name, left)) ? section : undefined;
    });
    if (!sections) return undefined;
    let result: T;
    try {
      throwIfLost(sections);
      const locks = sections.map(({ hold }) => hold!.lock);
      for (const lock of locks) lock.beginWork();
      const shown = shownAs(key, locks);
      result = await new HeldLocks(this, sections, shown, owner).run(() => work(shown));
    } finally {
      await (sections.length === 1
        ? sections[0].finish()
        : Promise.all(sections.map((one) => one.finish())));
    }
    throwIfLost(sections);
    return result;
  }

  /** Says that a call's work has stopped, and that its locks are free once it has `ended`. @internal */
  expectRelease(key: LockKey, ended: Promise<void>): void {
    for (const name of [key].flat()) {
      const all = Promise.all([this.releasing.get(name), ended]).then(() => {
        if (this.releasing.get(name) === all) this.releasing.delete(name);
      });
      this.releasing.set(name, all);
    }
  }

  /** Resolves when the sections that are now running have ended. Undefined if there are none. @internal */
  sectionsEnded(): Promise<unknown> | undefined {
    return this.running.size > 0 ? Promise.all(this.running) : undefined;
  }

  /**
   * Ends all waits, and tells holders that their leases will not be extended. The locks are left to
   * run out, because the work may still be going on. Later calls are served as usual.
   * @internal
   */
  interrupt(): void {
    this.interruption = new Error('the application is shutting down');
    this.running.clear();
    for (const alarm of this.parts.turns.waiting.values()) alarm.ring();
    for (const lock of this.parts.held) lock.lose(this.interruption);
  }

  private async takeHandle(
    key: LockKey,
    settings: LockSettings,
    skip: boolean,
  ): Promise<Lock | undefined> {
    const isList = typeof key !== 'string';
    const sections = await this.takeAll(key, settings, skip, async (name, left) => {
      // A part of a list must outlast the wait for the next.
      const lock = await this.take(name, isList ? { ...left, autoExtend: true } : left, false);
      return (
        lock &&
        Object.assign(new CriticalSection(undefined), {
          hold: { lock, release: () => lock.release() },
        })
      );
    });
    const locks = sections?.map(({ hold }) => hold!.lock);
    for (const lock of locks ?? []) lock.beginWork(settings.autoExtend ?? false);
    return locks && shownAs(key, locks);
  }

  /** Takes all the keys within one `wait`, or none. With `skip`, a busy one gives undefined. */
  private async takeAll(
    key: LockKey,
    settings: LockSettings,
    skip: boolean,
    takeOne: (key: string, settings: LockSettings) => Promise<CriticalSection | undefined>,
  ): Promise<CriticalSection[] | undefined> {
    const { clock, limits } = this.parts.node;
    const keys = toLockKeys(key, limits.maxKeyLength);
    // A caller that will not wait for a holder must not be refused because of one that has gone.
    if (settings.wait === 0 && keys.some((name) => this.releasing.has(name))) {
      settings.place?.leave();
      await Promise.all(keys.flatMap((name) => this.releasing.get(name) ?? []));
    }
    const deadline = clock.now() + settings.wait;
    const taken: CriticalSection[] = [];
    try {
      for (const name of keys) {
        const left =
          taken.length === 0
            ? settings
            : { ...settings, wait: Math.max(0, deadline - clock.now()) };
        const section = await takeOne(name, left);
        if (!section) return skip ? undefined : this.busy(name, settings);
        taken.push(section);
      }
      return taken;
    } finally {
      settings.place?.leave();
      if (taken.length < keys.length) await Promise.all(taken.map((section) => section.finish()));
    }
  }

  /** Acquires the lock for this call, or joins the outer call that already holds it. False if the wait ran out. */
  private async enter(
    section: CriticalSection,
    key: string,
    settings: LockSettings,
  ): Promise<boolean> {
    const { parent } = section;
    if (!parent) return (section.hold = await this.takeForSection(key, settings)) !== undefined;
    // Before the turn too, which may be long in coming.
    checkPermits(key, settings.permits, parent.hold?.lock.permits);
    if (!(await parent.takeTurn(this.parts.timers, settings))) return false;
    try {
      const kept = parent.hold;
      if (kept && !parent.parent && !kept.lock.isHeld && !kept.lock.loss) {
        // An earlier call has released the lock by hand.
        parent.hold = undefined;
        await kept.release();
      }
      // A transaction's section gets its hold when the first call inside it needs one.
      if (!parent.hold && !(await this.enter(parent, key, settings))) return false;
      checkPermits(key, settings.permits, parent.hold!.lock.permits);
      section.hold = { lock: parent.hold!.lock, release: () => parent.endTurn() };
      return true;
    } finally {
      if (!section.hold) await parent.endTurn();
    }
  }

  private async takeForSection(
    key: string,
    settings: LockSettings,
  ): Promise<LockGrant | undefined> {
    let end!: () => void;
    const ended = new Promise<void>((resolve) => (end = resolve));
    this.running.add(ended);
    const finish = (): void => {
      this.running.delete(ended);
      end();
    };
    let lock: HeldLock | undefined;
    try {
      const taken = (lock = await this.take(key, settings, true));
      return taken && { lock: taken, release: () => taken.release().finally(finish) };
    } finally {
      if (!lock) finish();
    }
  }

  private settingsFor(options: LockOptions | undefined): LockSettings {
    CheckRun.yieldToCallers();
    return parseLockOptions(this.defaults, options, this.parts.node.log);
  }

  private busy(key: string, { wait }: LockSettings): never {
    this.parts.node.counters.lockTimeouts++;
    throw new LockTimeoutError(key, wait);
  }

  private async take(
    key: string,
    settings: LockSettings,
    extendsByDefault: boolean,
  ): Promise<HeldLock | undefined> {
    const { node, timers, backend, turns } = this.parts;
    const { interruption } = this;
    const { ttl, wait, minHold, signal, permits, autoExtend = extendsByDefault } = settings;
    signal?.throwIfAborted();
    const token = nextToken();
    const began = node.clock.now();
    const alarm = new Alarm(timers);
    const stopListening = signal && onAbort(signal, () => alarm.ring());
    turns.waiting.set(token, alarm);
    const queue = queueName(key, permits);
    const waiter = wait > 0 ? this.queues.join(queue, alarm) : undefined;
    settings.place?.leave();
    let lock: HeldLock | undefined;
    let attempt: LockAttempt | undefined;
    let hasAsked = false;
    try {
      for (;;) {
        if (this.interruption !== interruption)
          throw new StoreUnavailableError('The lock service', this.interruption);
        alarm.reset();
        const sentAt = node.clock.now();
        if (waiter?.failure) throw waiter.failure;
        if (waiter && !waiter.isAdmitted) {
          if (sentAt >= began + wait) return undefined;
          await alarm.sleep(began + wait - sentAt);
          signal?.throwIfAborted();
          continue;
        }
        hasAsked = true;
        attempt = undefined;
        attempt = await backend.acquire(key, token, ttl, wait > 0, permits);
        checkPermits(key, permits, attempt.otherPermits);
        turns.pass(attempt.next);
        signal?.throwIfAborted();
        const now = node.clock.now();
        const { fencingToken } = attempt;
        if (fencingToken > 0) {
          lock = new HeldLock(this.parts, {
            key,
            token,
            fencingToken,
            ttl,
            minHold,
            permits,
            autoExtend,
            sentAt,
          });
          node.counters.locksAcquired++;
          node.events.emit.lockAcquired?.({ key, fencingToken, waited: now - began });
          return lock;
        }
        const left = began + wait - now;
        if (left <= 0) return undefined;
        await alarm.sleep(Math.min(left, attempt.retryIn, turns.pollInterval));
        signal?.throwIfAborted();
      }
    } catch (error) {
      if (waiter?.isAdmitted && error instanceof StoreUnavailableError && hasAsked && !attempt)
        this.queues.fail(queue, error);
      throw error;
    } finally {
      turns.waiting.delete(token);
      stopListening?.();
      // Gives up a place in line, or a grant whose reply was lost or came too late.
      if (!lock && hasAsked && (wait > 0 || attempt?.fencingToken !== 0)) {
        backend.release(key, token, 0).then(({ next }) => turns.pass(next), ignore);
      }
      if (waiter) this.queues.leave(queue, waiter);
    }
  }
}

function shownAs(key: LockKey, locks: readonly Lock[]): Lock {
  return typeof key === 'string' ? locks[0] : new LockGroup(locks);
}

function checkPermits(key: string, asked: number, inUse = asked): void {
  if (asked === inUse) return;
  throw new ConfigurationError(
    `The lock "${key}" is in use with \`permits: ${inUse}\`, and this call has \`permits: ${asked}\`. ` +
      'Give every use of a key the same number. To change it while the lock is in use, change the key too.',
  );
}
