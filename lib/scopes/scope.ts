import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import type { BypassReason } from '../node/events.js';

/** One link of a call chain's scopes. A socket or a timer may keep it for ever, so an ended scope is let go. */
interface Frame {
  scope: Scope | undefined;
  readonly outer: Frame | undefined;
}

/** A read, as a scope sees it. `key` is a stored name. */
export interface ScopedRead {
  readonly cache: object;
  readonly key: string;
  readonly options: { readonly verify: unknown; readonly track: unknown };
}

/** A call of a decorated method, as a scope sees it. */
export interface ScopeOwner {
  readonly self: object;
  readonly method: { readonly name: string | symbol };
}

/** Runs work in some other async context. */
export type InContext = <R>(work: () => R) => R;

/**
 * How many scopes are open in the process. While it is 0, a hit looks at nothing else, and Node does
 * not track promises for us, which before Node 24 slows every `await`.
 */
export const scopes = { open: 0 };

const frames = new AsyncLocalStorage<Frame>();
const NONE: readonly Scope[] = [];

/**
 * Something that a call chain is inside of: a transaction, a lock, a load, a request, and so on.
 * It is the library's only ambient state. Work that outlives a scope is outside it.
 */
export class Scope {
  /** `Class.method`, if it stands for a decorated call. */
  declare readonly label?: string;
  /** The call whose decorator has opened it. */
  declare readonly owner?: ScopeOwner | undefined;
  /** Nobody waits for the work in it, so that work is no part of the calls around it, and holds none of their locks. */
  declare readonly isDetached?: boolean;
  /** A tracked hit in here must reflect every commit before this moment (G12). */
  declare readonly currentAsOf?: number;
  private frame: Frame | undefined;

  /** The innermost open scope of this class. */
  static current<S extends Scope>(this: abstract new (...args: never[]) => S): S | undefined {
    return openScopes().find((scope) => scope instanceof this) as S | undefined;
  }

  get isOpen(): boolean {
    return this.frame !== undefined;
  }

  /** Whether a read of this stored key has more to do in here than to be served from L1. */
  concerns(_key: string): boolean {
    return false;
  }

  /** Why a load in here must run its factory and keep the result to itself, if it must. `tags` are stored names. */
  bypass(_read: ScopedRead, _tags: readonly string[]): BypassReason | undefined {
    return undefined;
  }

  /** Whether a call in here that only looks, such as `get`, must not find an entry with these tags. */
  hides(_read: ScopedRead, _tags: readonly string[]): boolean {
    return false;
  }

  /** Opens the scope for as long as the work takes. */
  async run<R>(work: () => R | PromiseLike<R>): Promise<R> {
    try {
      // Resolved inside: a lazy query, such as Prisma's, starts only when its `then` is called.
      return await this.enter(() => Promise.resolve(work()));
    } finally {
      this.end();
    }
  }

  /** Opens the scope until `end`. */
  enter<R>(work: () => R): R {
    this.frame = { scope: this, outer: innermost() };
    scopes.open++;
    return frames.run(this.frame, work);
  }

  end(): void {
    if (!this.frame) return;
    this.frame = this.frame.scope = undefined;
    if (--scopes.open === 0) frames.disable();
  }
}

/** The scopes of this call chain, from the innermost. */
export function openScopes(): readonly Scope[] {
  if (scopes.open === 0) return NONE;
  const open: Scope[] = [];
  for (let frame = frames.getStore(); frame; frame = frame.outer)
    if (frame.scope) open.push(frame.scope);
  return open;
}

/** Of a call chain's scopes, those that wait for its work. */
export function awaitingScopes(open = openScopes()): readonly Scope[] {
  const end = open.findIndex(({ isDetached }) => isDetached);
  return end < 0 ? open : open.slice(0, end);
}

/**
 * The scopes that the decorators of a call's own method have opened around it. Another library's
 * wrapper or `super` may stand between them and the call, so only the scopes connect the two.
 */
export function scopesOf({ self, method }: ScopeOwner, open?: readonly Scope[]): Scope[] {
  return awaitingScopes(open).filter(
    ({ owner }) => owner?.self === self && owner.method.name === method.name,
  );
}

/** The scopes as they are now, for work that other code will start. */
export function captureScopes(): InContext {
  const frame = innermost();
  return (work) => (frame?.scope ? frames.run(frame, work) : work());
}

/**
 * The app's async context as it is now. Work that is run in it later takes its scopes along, and so
 * stays inside its locks, its transaction and its load.
 */
export function captureAppContext(): InContext {
  // `AsyncLocalStorage.snapshot` does the same, and on Node 20 takes many times as long.
  const resource = new AsyncResource('HybridCache');
  return (work) =>
    resource.runInAsyncScope(captureScopes(), undefined, work) as ReturnType<typeof work>;
}

/** Ended frames are skipped: a job that schedules its own next run would otherwise keep every earlier one. */
function innermost(): Frame | undefined {
  let frame = frames.getStore();
  while (frame && !frame.scope) frame = frame.outer;
  return frame;
}
