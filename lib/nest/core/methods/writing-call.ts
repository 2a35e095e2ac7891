import type { DeclaredWrites } from '../../../cache/read/declared-writes.js';
import { LockKeeper } from '../../../locks/current-lock.js';
import { bypassing, currentBypasses, type Bypass } from '../../../support/bypass.js';
import { ignore } from '../../../support/errors.js';
import { aspectsWithInheritedOf } from '../handler.js';
import type { Invocation, Aspect } from '../types.js';

/**
 * One running call of a method under `@CacheEvict` or `@CachePut`. It keeps the method from the
 * entries that it will write, and keeps the locks of a `@WithLock` below until they are written.
 */
export class WritingCall implements Bypass {
  readonly keeper = new LockKeeper();
  /** A `@WithLock` below has left the method out, so there is no result. */
  wasSkipped = false;

  constructor(
    readonly aspect: Aspect,
    readonly self: object,
    private readonly declared: DeclaredWrites,
  ) {}

  /** The calls of the writing decorators above `lock` on the method that is being called, from the top. */
  static above(lock: Aspect, { self, method }: Invocation): WritingCall[] {
    const calls = currentBypasses().filter(
      (call): call is WritingCall => call instanceof WritingCall && call.self === self,
    );
    if (calls.length === 0) return calls;
    const order = aspectsWithInheritedOf(Reflect.getPrototypeOf(self)!, method.name);
    return order
      .slice(0, order.indexOf(lock))
      .flatMap((above) => calls.find(({ aspect }) => aspect === above) ?? []);
  }

  reloads(cache: object, key: string, tags: readonly string[]): boolean {
    return this.declared.reloads(cache, key, tags);
  }

  hides(cache: object, key: string, tags: readonly string[]): boolean {
    return this.declared.hides(cache, key, tags);
  }

  /** Runs the method, then `write` or on an error `onError`, and only then releases the locks. */
  async run(
    method: () => Promise<unknown>,
    write: (result: unknown) => Promise<unknown>,
    onError: (error: unknown) => unknown,
  ): Promise<unknown> {
    const runAndWrite = async (): Promise<unknown> => {
      const result = await bypassing(this, method).catch(async (error: unknown) => {
        // The method's own error is the one to report.
        await Promise.resolve(onError(error)).catch(ignore);
        throw error;
      });
      await write(result);
      return result;
    };
    const result = await this.declared.during(runAndWrite).catch(async (error: unknown) => {
      await this.keeper.end().catch(ignore);
      throw error;
    });
    await this.keeper.end();
    return result;
  }
}
