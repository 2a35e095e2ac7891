/** A call's place among this node's calls that are on their way to a lock's queue. */
export class Place {
  /** Resolves when all the calls in front have left. Undefined if there were none. */
  readonly ahead: Promise<unknown> | undefined;
  isOpen = true;
  private passed: Promise<void> | undefined;
  private onPassed: (() => void) | undefined;

  /** `last` has the latest place for each key. */
  constructor(
    private readonly last: Map<string, Place>,
    private readonly keys: readonly string[],
  ) {
    const before = keys.flatMap((key) => last.get(key)?.whenPassed() ?? []);
    this.ahead = before.length > 0 ? Promise.all(before) : undefined;
    for (const key of keys) last.set(key, this);
  }

  /** A place for no lock. */
  static none(): Place {
    return new Place(new Map(), []);
  }

  /** Lets the next call go on: this one is in the lock's queue, has ended, or waits for something slow. */
  leave(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    if (this.ahead) void this.ahead.then(() => this.pass());
    else this.pass();
  }

  /** Resolves when this call and all in front of it have left. */
  whenPassed(): Promise<void> {
    return (this.passed ??= new Promise((resolve) => (this.onPassed = resolve)));
  }

  private pass(): void {
    for (const key of this.keys) if (this.last.get(key) === this) this.last.delete(key);
    this.onPassed?.();
  }
}

/**
 * Has one node's calls join a lock's queue in the order in which they were made, although some ask
 * the store for a ticket or a limit first. A place is left before any wait for a lock or for another
 * call's load, so it holds up the calls behind it only for those round trips, and never in a cycle.
 */
export class CallOrder {
  private readonly last = new Map<string, Place>();

  reserve(keys: readonly string[]): Place {
    return new Place(this.last, keys);
  }
}
