import { LostReply, type Request } from './request.js';
import { realTime } from './server-clock.js';

/** Every Redis takes a value of this size. */
export const SAFE_SIZE = 1024 * 1024;
/** An outage can end a connection too, so the first loss is remembered briefly, and each next one longer. */
const FIRST_BAN = 60_000;
const LONGEST_BAN = 3_600_000;
/** Failures that come this close together are those of one connection, and the first is the cause. */
const ONE_LOSS = 20;

/**
 * The size of value that the server is known to refuse. Past `proto-max-bulk-len` or its query
 * buffer's limit, Redis closes the connection, and so fails every other call on it. Its reason is
 * often lost with the connection, and managed services do not show their settings.
 */
export class SizeLimit {
  private refused = Infinity;
  private notedAt = -Infinity;
  private ban = FIRST_BAN / 2;

  /** `size` is that of one value. */
  admits(size: number): boolean {
    return size < this.refused || realTime() >= this.notedAt + this.ban;
  }

  noteFailure({ size }: Request, error: Error): void {
    const isRefusal =
      error.message.includes('invalid bulk length') ||
      (error instanceof LostReply && !error.message.startsWith('no answer'));
    if (size < SAFE_SIZE || !isRefusal || realTime() < this.notedAt + ONE_LOSS) return;
    this.refused = size;
    this.notedAt = realTime();
    this.ban = Math.min(2 * this.ban, LONGEST_BAN);
  }
}
