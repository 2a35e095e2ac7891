import { DeclaredWrites, type Declaration } from '../../../cache/read/declared-writes.js';
import { LockKeeper } from '../../../locks/current-lock.js';
import { ignore, LockLostError } from '../../../support/errors.js';
import { openScopes } from '../../../scopes/scope.js';
import { aspectsWithInheritedOf } from '../handler.js';
import type { JoinPoint } from '../types.js';

/** The phases of a write, which come around the rest of the call. */
export interface Write {
  /** Runs the method, if that takes more than to proceed. */
  around?(): Promise<unknown>;
  after(result: unknown): Promise<unknown>;
  /** `hasWritten`: the call fails although the method has done its work, as when its lock is lost. */
  onError(hasWritten: boolean): unknown;
}

/**
 * One running call of a method under `@CacheEvict` or `@CachePut`. It keeps the method from the
 * entries that it will write, and keeps the locks of a `@WithLock` below until they are written.
 */
export class WritingCall extends DeclaredWrites {
  readonly keeper = new LockKeeper();
  /** A `@WithLock` below has left the method out, so there is no result. */
  wasSkipped = false;
  override readonly label: string;

  constructor(
    private readonly point: JoinPoint,
    declaration: Declaration,
    tenant: string | undefined,
  ) {
    const { node, tenants } = point.runtime.engine;
    super(node, declaration, () => tenants.prefixFor({ tenant }));
    this.label = point.label;
  }

  /**
   * The writes that come after this aspect's part of the call, from the top. Another library's wrapper
   * or `super` may stand between, so only the scopes connect them.
   */
  static above({ invocation: { self, method }, aspect }: JoinPoint): WritingCall[] {
    const calls = openScopes().filter(
      (call): call is WritingCall => call instanceof this && call.point.invocation.self === self,
    );
    if (calls.length === 0) return calls;
    const order = aspectsWithInheritedOf(Reflect.getPrototypeOf(self)!, method.name);
    return order
      .slice(0, order.indexOf(aspect))
      .flatMap((above) => calls.find(({ point }) => point.aspect === above) ?? []);
  }

  /** Runs the method, then the write, and only then releases the locks. The first error is the one to report. */
  async perform(write: Write): Promise<unknown> {
    this.cache.comingWrites.add(this);
    const writing = this.run(async () => {
      const result = await (write.around?.() ?? this.point.proceed()).catch(async (error) => {
        const hasWritten = error instanceof LockLostError || !!this.point.invocation.hasReturned;
        await Promise.resolve(write.onError(hasWritten)).catch(ignore);
        throw error;
      });
      await write.after(result);
      return result;
    });
    const hasFailed = await writing.then(ignore, () => true);
    this.cache.comingWrites.delete(this);
    await (hasFailed ? this.keeper.end().catch(ignore) : this.keeper.end());
    return writing;
  }
}
