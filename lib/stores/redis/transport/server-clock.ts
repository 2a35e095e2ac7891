/** Fake timers replace `performance.now`. The socket and Redis go on in real time. */
export const realTime = performance.now.bind(performance);

/** A jump of Redis's clock goes unnoticed for this long. */
const GOOD_FOR = 2000;
/** A reply that took longer says too little about when Redis read its clock. */
const PROMPT = 50;

/** One server's clock, as well as it can be told without asking. */
export class ServerClock {
  /** Redis's clock minus ours. */
  private offset: number | undefined;
  private dueAt = 0;

  /** What Redis's clock read at this `realTime`. */
  at(time: number): number {
    return time + (this.offset ?? Infinity);
  }

  /** True for one caller when the clock should be read again. */
  takeTurn(time: number): boolean {
    if (time < this.dueAt) return false;
    this.dueAt = time + PROMPT;
    return true;
  }

  /** Redis read its clock between `sentAt` and now. The estimate is kept within those bounds. */
  note(reading: number, sentAt: number): void {
    const now = realTime();
    const most = reading - sentAt;
    this.offset = Math.min(most, Math.max(reading - now, this.offset ?? most));
    this.dueAt = now + (now - sentAt > PROMPT ? PROMPT : GOOD_FOR);
  }

  /** Takes the reply to `TIME`. */
  noteTime(reply: unknown, sentAt: number): void {
    const [seconds, microseconds] = reply as [Buffer, Buffer];
    this.note(Number(seconds) * 1000 + Number(microseconds) / 1000, sentAt);
  }

  /** Another server may answer at the same address. */
  reset(): void {
    this.offset = undefined;
  }
}
