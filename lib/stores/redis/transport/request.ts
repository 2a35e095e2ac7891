import type { RespWriter } from './resp-writer.js';
import type { ServerClock } from './server-clock.js';

/** One command, and what becomes of its reply. Strings in a reply are buffers. */
export interface Request {
  /** In lower case. */
  readonly name: string;
  /** The bytes of the values that it carries. */
  readonly size: number;
  /** Nobody waits for it any more, so a redirect is not followed. */
  readonly isAbandoned: boolean;
  /** Runs each time that the command is sent. `clock` is that server's. */
  encode(out: RespWriter, clock: ServerClock): void;
  resolve(reply: unknown): void;
  reject(error: Error): void;
  /** Large values are on the wire, so its caller should wait this much longer. */
  prolong(time: number): void;
  /** It was not run, and is to be sent again. Commands that were sent after it may be run first. */
  onRetry?(): void;
}

/** The connection ended before the reply came, so the command may have run. */
export class LostReply extends Error {}

/** What a reply says of where to send its command. Some managed services put `ERR` before it. */
export function redirectOf(reply: string): { kind: string; endpoint: string } | undefined {
  const [, kind, endpoint] = /^(?:ERR )?(ASK|MOVED|TRYAGAIN) (?:\d+ (\S*))?/.exec(reply) ?? [];
  return kind ? { kind, endpoint } : undefined;
}

/** A command of plain words, with a promise for its reply. */
export class TextRequest implements Request {
  readonly size = 0;
  readonly reply: Promise<unknown>;
  resolve!: (reply: unknown) => void;
  reject!: (error: Error) => void;

  constructor(
    readonly name: string,
    private readonly words: readonly string[],
    private readonly call?: { readonly abandoned: boolean },
  ) {
    this.reply = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  get isAbandoned(): boolean {
    return this.call?.abandoned ?? false;
  }

  encode(out: RespWriter): void {
    out.command(this.name, this.words.length);
    for (const word of this.words) out.text(word);
  }

  prolong(): void {}
}
