import { AsyncLocalStorage } from 'node:async_hooks';
import {
  currentTransactionPart,
  type Participant,
  type Transaction,
} from '../support/transaction.js';
import type { Lock } from './lock-options.js';
import { Section } from './section.js';

interface Frame {
  readonly service: object;
  readonly lock: Lock;
  readonly section: Section;
  readonly transaction: Transaction | undefined;
  readonly outer: Frame | undefined;
  /** Work that was started inside and outlives the section is no longer inside. */
  active: boolean;
}

const frames = new AsyncLocalStorage<Frame>();

/** The locks of one service that a transaction keeps until it ends. */
class KeptLocks implements Participant {
  readonly phase = 'locks';
  readonly sections = new Map<string, Section>();

  check(): void {
    for (const { hold } of this.sections.values()) if (hold?.lock.loss) throw hold.lock.loss;
  }

  async end(): Promise<void> {
    await Promise.all([...this.sections.values()].map((section) => section.finish()));
    this.check();
  }
}

/** The innermost lock of this call chain, inside `withLock` or a `@WithLock` method. */
export function currentLock(): Lock | undefined {
  let frame = frames.getStore();
  while (frame && !frame.active) frame = frame.outer;
  return frame?.lock;
}

/** The section that a `withLock` call on `key` is inside of. In a transaction there always is one. @internal */
export function enclosingSection(service: object, key: string): Section | undefined {
  let frame = frames.getStore();
  while (frame && !(frame.active && frame.service === service && frame.lock.key === key))
    frame = frame.outer;
  const transaction = currentTransactionPart()?.transaction;
  if (!transaction || frame?.transaction === transaction) return frame?.section;

  const { sections } = transaction.enlist(service, () => new KeptLocks());
  if (!sections.has(key)) {
    // A suspended transaction waits for this one, so this one must not wait for its locks.
    let kept: Section | undefined;
    for (
      let outer = transaction.outer;
      !kept && outer && outer !== frame?.transaction;
      outer = outer.outer
    )
      kept = outer.isOpen ? outer.find<KeptLocks>(service)?.sections.get(key) : undefined;
    sections.set(key, new Section(kept ?? frame?.section));
  }
  return sections.get(key);
}

/** Makes the section the current one while `work` runs. @internal */
export async function runInside<T>(
  service: object,
  section: Section,
  work: (lock: Lock) => T | Promise<T>,
): Promise<T> {
  let outer = frames.getStore();
  // A job that schedules its own next run would otherwise keep every earlier frame.
  while (outer && !outer.active) outer = outer.outer;
  const { lock } = section.hold!;
  const transaction = currentTransactionPart()?.transaction;
  const frame = { service, lock, section, transaction, outer, active: true };
  try {
    return await frames.run(frame, work, lock);
  } finally {
    frame.active = false;
  }
}
