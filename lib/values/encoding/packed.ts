import type { SizeLimits } from '../../support/context.js';
import type { Kind, Snapshot } from '../snapshot/kind.js';
import { decodeSlots } from './slot-reader.js';

/**
 * A large value that was encoded for L2, as L1 keeps it until its first hit. Many entries are never
 * read again on the node that loaded them, and one buffer costs the garbage collector far less than
 * a snapshot's hundreds of strings.
 */
export class Packed {
  /** Set once the entry's body has been written. */
  bytes: Buffer | undefined;

  constructor(
    private readonly kinds: readonly Kind[],
    private readonly limits: SizeLimits,
    /** For the one copy that the load's own caller needs. Its strings may hold on to anything. */
    private captured: Snapshot | undefined,
  ) {}

  takeCaptured(): Snapshot | undefined {
    const { captured } = this;
    this.captured = undefined;
    return captured;
  }

  unpack(): Snapshot {
    const list = { kinds: this.kinds, isFallible: false };
    return decodeSlots(this.bytes!, 0, [], { read: () => list }, this.limits).slots;
  }
}
