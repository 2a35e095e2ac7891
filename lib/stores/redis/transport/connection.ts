import { Command, Redis, type RedisOptions } from 'ioredis';
import { ignore, messageOf } from '../../../support/errors.js';
import { CREDENTIALS, type Endpoints } from '../target.js';
import { CLOSED_IN_HANDSHAKE, COMMAND_NOT_TAKEN, explain } from './diagnosis.js';
import { LostReply, TextRequest, type Request } from './request.js';
import { RespWriter } from './resp-writer.js';
import { realTime, ServerClock } from './server-clock.js';

export type Ask = (name: string, ...words: string[]) => Promise<unknown>;

export interface ConnectionSettings extends Pick<
  Endpoints,
  'database' | 'maxSilence' | 'credentials'
> {
  /** Told of each command that was sent, and has failed. */
  onFailure(request: Request, error: Error): void;
  /** Runs on each new socket, before any call may use it. */
  prepare(ask: Ask, connection: Connection): Promise<unknown>;
}

/** How often `check` is to be called. */
export const CHECK_INTERVAL = 100;
/** A server that has been silent for this long is passed over where another will do. */
const SLOW = 400;
const HANDSHAKE_RETRY = 1000;
/** The slowest rate, in bytes a millisecond, at which a large value is expected to move. */
const SLOWEST_RATE = 10_000;
/** The usual timeout has room for this many bytes. */
const BULK = 256 * 1024;

const NO_ARGUMENTS: never[] = [];
/** Spares the socket an empty write for each command. */
const SINK = { write: () => true } as never;

/** Takes a request's place in ioredis's queue of replies. The bytes are written by `Connection`. */
class Exchange extends Command {
  /** The command that was sent after this one. */
  following: Exchange | undefined;
  /** Where its bytes end among all that the connection has sent. 0 if it was not sent. */
  endsAt = 0;

  request: Request | undefined;
  /** ioredis asks for its bytes when it takes it, which it does not if its socket is closed. */
  isTaken = false;

  constructor(request: Request) {
    super(request.name, NO_ARGUMENTS);
    this.request = request;
  }

  override toWritable(): string {
    this.isTaken = true;
    return '';
  }
}

/** One server. ioredis connects, logs in and parses replies; the rest is decided here. */
export class Connection {
  readonly clock = new ServerClock();
  readonly redis: Redis;
  /** Settles when the first attempt to connect has ended. Calls wait for it, and never for a later one. */
  opening: Promise<void> | undefined;
  /** The socket is open, and is known to be on the database that was asked for. */
  isReady = false;
  private readonly out = new RespWriter();
  private waiting: Request[] = [];
  private endOpening!: () => void;
  private cause = 'not connected';
  /** Counts the sockets, so that a handshake knows whether its own is still open. */
  private epoch = 0;
  private retryHandshakeAt = Infinity;
  private oldest: Exchange | undefined;
  private newest: Exchange | undefined;
  private answeredUpTo = 0;
  private isShakingHands = false;
  private repliesSinceCheck = 0;
  private bytesRead = 0;
  private silentFor = 0;

  constructor(
    readonly address: string,
    options: RedisOptions,
    private readonly settings: ConnectionSettings,
  ) {
    this.opening = new Promise((resolve) => (this.endOpening = resolve));
    const redis = (this.redis = new Redis({ ...options, lazyConnect: true } as never));
    for (const name of CREDENTIALS) {
      const get = (): unknown => settings.credentials()[name];
      Object.defineProperty(redis.options, name, { get, set: ignore, enumerable: true });
    }
    redis.on('connect', () => {
      this.isShakingHands = true;
      this.cause = CLOSED_IN_HANDSHAKE;
    });
    redis.on('error', (error) => {
      const message = explain(messageOf(error), redis);
      // These follow from another failure, which is the one to name.
      const isEffect =
        error.name === 'MaxRetriesPerRequestError' ||
        message.includes("isn't writeable") ||
        (this.isShakingHands && /EPIPE|ECONNRESET/.test(message));
      if (!isEffect) this.cause = message;
      // On an open socket, the attempt ends with the handshake or with a close.
      if (redis.status !== 'connect' && redis.status !== 'ready') this.opened();
    });
    redis.on('ready', () => void this.shakeHands());
    for (const event of ['close', 'end']) redis.on(event, () => this.closed());
    redis.connect().catch(ignore);
  }

  get isResponsive(): boolean {
    return this.isReady && this.silentFor < SLOW;
  }

  get isIdle(): boolean {
    return this.oldest === undefined && this.waiting.length === 0;
  }

  /** The command leaves at the next `flush`, which must come in the same turn. */
  send(request: Request): void {
    if (this.isReady) this.transmit(request);
    else if (this.opening) this.waiting.push(request);
    else queueMicrotask(() => request.reject(new Error(this.cause)));
  }

  flush(): void {
    const pieces = this.out.take();
    if (pieces.length === 0) return;
    const { stream } = this.redis;
    if (pieces.length === 1) return void stream.write(pieces[0]);
    stream.cork();
    for (const piece of pieces) stream.write(piece);
    stream.uncork();
  }

  ask(name: string, ...words: string[]): Promise<unknown> {
    const request = new TextRequest(name, words);
    this.send(request);
    this.flush();
    return request.reply;
  }

  /**
   * Replaces a silent socket. Silence is counted in checks, so a blocked event loop adds only one:
   * ioredis's `socketTimeout` would drop a reply that is waiting to be read.
   */
  check(): void {
    const { stream, status } = this.redis;
    const arrived = (stream?.bytesRead ?? 0) - this.bytesRead;
    this.bytesRead += arrived;
    const owesReply =
      (this.oldest !== undefined || this.isShakingHands) &&
      (status === 'connect' || status === 'ready');
    this.silentFor = owesReply && arrived === 0 ? this.silentFor + CHECK_INTERVAL : 0;
    if (arrived > (BULK / 4) * (this.repliesSinceCheck + 1)) {
      const time = Math.min(CHECK_INTERVAL, arrived / SLOWEST_RATE);
      for (let next = this.oldest; next; next = next.following) next.request?.prolong(time);
    }
    this.repliesSinceCheck = 0;

    const { maxSilence } = this.settings;
    if (this.silentFor >= maxSilence + (this.out.total - this.answeredUpTo) / SLOWEST_RATE) {
      this.silentFor = 0;
      stream.destroy(new Error(`no answer within ${maxSilence} ms`));
    } else if (realTime() >= this.retryHandshakeAt) {
      // On a new socket: the address may lead to another server by now.
      this.retryHandshakeAt = Infinity;
      this.reconnect();
    } else if (status === 'end') {
      // ioredis gives up for good if Sentinel reports a failover while it is looking for the primary.
      this.redis.connect().catch(ignore);
    }
  }

  /** For a primary that was demoted behind one address: the next socket reaches the new one. */
  reconnect(): void {
    if (this.redis.status !== 'ready') return;
    this.isReady = false;
    this.redis.disconnect(true);
  }

  /** `check` must not be called afterwards. */
  close(): void {
    this.redis.disconnect();
    // ioredis would wait for the server's goodbye, or for a timer, and so hold the process.
    this.redis.stream?.destroy();
    this.closed();
  }

  private transmit(request: Request): void {
    const exchange = new Exchange(request);
    const returned: unknown = this.redis.sendCommand(exchange, SINK);
    // A wrapper's own promise would fail with the command, and nobody else handles it.
    if (returned !== exchange.promise) Promise.resolve(returned).catch(ignore);
    exchange.promise.then(
      (reply) => {
        this.noteReply(exchange);
        request.resolve(reply);
      },
      (error: unknown) => {
        this.noteReply(exchange);
        // A new error, because ioredis's own can carry the password in its `command`.
        const message = this.redis.status === 'ready' ? messageOf(error) : this.cause;
        const isLost = exchange.endsAt > 0 && (error as Error).name !== 'ReplyError';
        const failure = isLost ? new LostReply(message) : new Error(message);
        if (exchange.endsAt > 0) this.settings.onFailure(request, failure);
        request.reject(failure);
      },
    );
    if (!exchange.isTaken) {
      if (this.redis.status === 'ready' && this.redis.stream.writable) this.refuse(exchange);
      return;
    }

    const ahead = this.out.total - this.answeredUpTo + request.size;
    if (ahead > BULK) request.prolong(ahead / SLOWEST_RATE);
    request.encode(this.out, this.clock);
    exchange.endsAt = this.out.total;
    if (this.newest) this.newest.following = exchange;
    else this.oldest = exchange;
    this.newest = exchange;
  }

  /** If ioredis took it later, it would be given another command's reply. */
  private refuse(exchange: Exchange): void {
    exchange.reject(new Error(COMMAND_NOT_TAKEN));
    this.redis.stream.destroy(new Error(COMMAND_NOT_TAKEN));
  }

  private noteReply(exchange: Exchange): void {
    if (exchange !== this.oldest) return;
    this.repliesSinceCheck++;
    this.silentFor = 0;
    this.answeredUpTo = exchange.endsAt;
    this.oldest = exchange.following;
    if (!this.oldest) this.newest = undefined;
    // V8 may have put ioredis's note of it in the old generation, where it would keep these alive.
    exchange.following = exchange.request = undefined;
  }

  private async shakeHands(): Promise<void> {
    const { epoch, settings } = this;
    const ask: Ask = (name, ...words) => {
      const request = new TextRequest(name, words);
      this.transmit(request);
      this.flush();
      return request.reply;
    };
    this.retryHandshakeAt = Infinity;
    try {
      await this.select(ask, settings.database);
      await settings.prepare(ask, this);
      const sentAt = realTime();
      const time = await ask('time');
      if (epoch !== this.epoch) return;
      this.clock.reset();
      this.clock.noteTime(time, sentAt);
      this.isReady = true;
      this.cause = 'not connected';
    } catch (error) {
      if (epoch !== this.epoch) return;
      this.cause = explain(messageOf(error), this.redis);
      this.retryHandshakeAt = realTime() + HANDSHAKE_RETRY;
    }
    this.isShakingHands = false;
    this.opened();
  }

  /** If its own SELECT is refused, ioredis only emits an error, and carries on in database 0. */
  private async select(ask: Ask, database: number): Promise<void> {
    if (database === 0) return;
    await ask('select', String(database)).catch((error: unknown) => {
      if (this.redis.status !== 'ready') throw error;
      throw new Error(
        `it refuses database ${database} (${messageOf(error)}). Use a database that it has, and ` +
          '`keyPrefix` to keep apps apart.',
      );
    });
  }

  private closed(): void {
    this.epoch++;
    this.isReady = this.isShakingHands = false;
    this.retryHandshakeAt = Infinity;
    this.oldest = this.newest = undefined;
    this.answeredUpTo = this.out.total;
    this.opened();
  }

  private opened(): void {
    if (!this.opening) return;
    this.opening = undefined;
    this.endOpening();
    const { waiting } = this;
    this.waiting = [];
    for (const request of waiting) this.send(request);
    this.flush();
  }
}
