import { BoundedMap } from './bounded-map.js';

/** The part of Nest's `LoggerService` that this library calls. */
export interface LogSink {
  /** Takes news, such as that Redis is back. */
  log(message: string): unknown;
  /** Takes a warning. */
  warn(message: string): unknown;
  /** Takes word of a failure that may have left old values. */
  error(message: string): unknown;
}

export class Log {
  private readonly said = new BoundedMap<string, true>(1000);

  constructor(
    private readonly sink: LogSink | undefined,
    private readonly cache: string,
  ) {}

  info(message: string): void {
    this.sink?.log(this.label(message));
  }

  warn(message: string): void {
    this.sink?.warn(this.label(message));
  }

  error(message: string): void {
    this.sink?.error(this.label(message));
  }

  warnOnce(message: string): void {
    if (this.said.get(message)) return;
    this.said.set(message, true);
    this.warn(message);
  }

  private label(message: string): string {
    return `Cache "${this.cache}": ${message}`;
  }
}
