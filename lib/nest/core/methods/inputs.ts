import { isDeepStrictEqual } from 'node:util';
import { HeldLocks } from '../../../locks/current-lock.js';
import { PinnedArguments, type Restored } from '../../../values/pinned-arguments.js';

/** Something that names a call, such as its key or its tenant, and that its caller may change before the method is done. */
export class Watched {
  /** It had changed when the method started. */
  isSpoiled = false;

  constructor(
    private readonly read: () => unknown,
    public expected: unknown,
  ) {}

  get holds(): boolean {
    const now = this.now;
    return now === this.expected || isDeepStrictEqual(now, this.expected);
  }

  get now(): unknown {
    try {
      return this.read();
    } catch {
      return Symbol('unknown');
    }
  }
}

/**
 * The arguments and the context of one decorated call. Its method may start later than it would have
 * undecorated: after a round trip to L2, a wait for a lock, or in the background. By then its caller
 * may have changed the async context, or reused an object among the arguments for its next call.
 */
export class Inputs {
  /** False once a change of an argument has been seen that could not be undone. */
  isIntact: boolean;
  private pinned: PinnedArguments | undefined;
  private restored: Restored | undefined;
  private readonly watched: [Watched, onChange: () => unknown][] = [];

  /** `earlier` has restored the arguments already, for an Observable or a generator that is started after its call. */
  constructor(
    private readonly call: { args: unknown[] },
    private readonly takesLock: boolean,
    private readonly earlier?: Restored,
  ) {
    this.isIntact = earlier?.isComplete ?? true;
  }

  /** Has the method's start look at it, and call `onChange` if it no longer holds. */
  watch(watched: Watched, onChange: () => unknown): Watched {
    this.watched.push([watched, onChange]);
    return watched;
  }

  /** Call it before the caller goes on, if that can change the arguments. */
  pin(): void {
    this.pinned = new PinnedArguments(this.call.args, this.takesLock, (restored) => {
      this.isIntact &&= restored?.isComplete ?? true;
      if (restored) this.call.args = (this.restored = restored).args;
    });
  }

  /** For a key that must name the arguments: undoes every change since the call, if that gives the key back. */
  realign(key: Watched, atCall: unknown): boolean {
    if (key.holds) return true;
    const [{ args }, { expected }, restored] = [this.call, key, this.pinned?.restore()];
    if (!restored) return false;
    [this.call.args, key.expected] = [restored.args, atCall];
    if (key.holds) return Boolean((this.restored = restored));
    [this.call.args, key.expected] = [args, expected];
    return false;
  }

  /** Calls the method. `end` must follow when it is done. */
  start(method: (...args: unknown[]) => unknown, self: object): unknown {
    if (this.takesLock) this.pinned?.holdUnder(HeldLocks.current());
    this.earlier?.pull();
    this.restored?.pull();
    for (const [one, onChange] of this.watched) one.isSpoiled = !one.holds && onChange() !== true;
    try {
      return method.apply(self, this.call.args);
    } finally {
      this.push();
      // The method has reached its first `await`, and may have filled in its own arguments.
      for (const [one] of this.watched) if (!one.isSpoiled) one.expected = one.now;
    }
  }

  end(): void {
    if (this.pinned) PinnedArguments.settle();
    this.push();
    this.pinned?.release();
  }

  private push(): void {
    this.restored?.push();
    this.earlier?.push();
  }
}
