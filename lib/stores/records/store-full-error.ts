import { StoreRefusal } from '../../protocol/ports.js';

/** A refusal that removing other records can cure. */
export class StoreFullError extends StoreRefusal {
  /** The backend's own code for it, such as `ENOSPC`. */
  get code(): unknown {
    return (this.cause as { code?: unknown } | undefined)?.code;
  }
}
