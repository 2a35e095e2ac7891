import type { Duration } from '../support/duration.js';
import type { Lock } from './lock-options.js';

/** The locks of a list of keys, as one. */
export class LockGroup implements Lock {
  readonly key: string;
  /** The highest of its parts'. */
  readonly fencingToken: number;
  #signal: AbortSignal | undefined;

  constructor(readonly parts: readonly Lock[]) {
    this.key = parts.map(({ key }) => key).join(', ');
    this.fencingToken = parts.reduce((highest, part) => Math.max(highest, part.fencingToken), 0);
  }

  get signal(): AbortSignal {
    // Reading a part's signal also lets it notice that its lease has run out.
    const signals = this.parts.map(({ signal }) => signal);
    return (this.#signal ??= AbortSignal.any(signals));
  }

  async extend(ttl?: Duration): Promise<void> {
    await Promise.all(this.parts.map((part) => part.extend(ttl)));
  }

  async release(): Promise<boolean> {
    return !(await Promise.all(this.parts.map((part) => part.release()))).includes(false);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.release();
  }
}
