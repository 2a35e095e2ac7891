/** A store has answered, and will not take this write. That is no outage: other calls still work. */
export class StoreRefusal extends Error {
  /** The store's own code for it, such as `ENOSPC`. */
  readonly code: unknown;

  constructor(
    readonly reason: 'full' | 'too large',
    message: string,
    cause?: unknown,
  ) {
    super(message, { cause });
    this.code = (cause as { code?: unknown } | undefined)?.code;
  }
}

export function isFull(error: unknown): error is StoreRefusal {
  return error instanceof StoreRefusal && error.reason === 'full';
}
