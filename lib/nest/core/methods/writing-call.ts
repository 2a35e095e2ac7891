import { DeclaredWrites, type Declaration } from '../../../cache/read/declared-writes.js';
import { LockKeeper } from '../../../locks/current-lock.js';
import { ignore, LockLostError } from '../../../support/errors.js';
import { scopesOf } from '../../../scopes/scope.js';
import { aspectsWithInheritedOf } from '../handler.js';
import type { Invocation, JoinPoint } from '../types.js';

/** The phases of a write, which come around the rest of the call. */
export interface Write {
  /** Runs the method, if that takes more than to proceed. */
  around?(): Promise<unknown>;
  after(result: unknown): Promise<unknown>;
  /** `hasWritten`: the call fails although the method has done its work, and given these `results`. */
  onError(hasWritten: boolean, results: readonly unknown[]): unknown;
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
  override readonly owner: Invocation;
  /** What the method has returned: once for each run, as through `super`. */
  private readonly results: unknown[] = [];

  constructor(
    private readonly point: JoinPoint,
    declaration: Declaration,
    tenant: string | undefined,
  ) {
    const { node, tenants } = point.runtime.engine;
    super(node, declaration, () => tenants.prefixFor({ tenant }));
    this.label = point.label;
    this.owner = point.invocation;
  }

  /** Tells the writes around a method that it has succeeded, so that they follow whatever fails later. */
  static noteResult(call: Invocation, result: unknown): void {
    for (const scope of scopesOf(call)) if (scope instanceof this) scope.results.push(result);
  }

  /** The writes that come after this aspect's part of the call, from the top. */
  static above({ invocation, aspect }: JoinPoint): WritingCall[] {
    const { self, method } = invocation;
    const calls = scopesOf(invocation).filter((scope) => scope instanceof this);
    if (calls.length === 0) return calls;
    const order = aspectsWithInheritedOf(Reflect.getPrototypeOf(self)!, method.name);
    return order
      .slice(0, order.indexOf(aspect))
      .flatMap((above) => calls.find(({ point }) => point.aspect === above) ?? []);
  }

  /** Runs the method, then the write, and only then releases the locks. The first error is the one to report. */
  async perform(write: Write): Promise<unknown> {
    this.cache.comingWrites.add(this);
    const work = async (): Promise<unknown> => {
      const result = await (write.around?.() ?? this.point.proceed()).catch(async (error) => {
        const hasWritten = error instanceof LockLostError || this.results.length > 0;
        await Promise.resolve(write.onError(hasWritten, this.results)).catch(ignore);
        throw error;
      });
      await write.after(result);
      return result;
    };
    const writing = this.run(() => this.keeper.run(work));
    const hasFailed = await writing.then(ignore, () => true);
    this.cache.comingWrites.delete(this);
    await (hasFailed ? this.keeper.release().catch(ignore) : this.keeper.release());
    return writing;
  }
}
