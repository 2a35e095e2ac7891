import { jetstream, type JetStreamManager } from '@nats-io/jetstream';
import { Kvm, type KV } from '@nats-io/kv';
import { connect, type NatsConnection, type NodeConnectionOptions } from '@nats-io/transport-node';
import { ignore } from '../../support/errors.js';

export interface NatsSettings {
  readonly bucket: string;
  readonly replicas: number;
  readonly connection: NodeConnectionOptions;
}

export interface Session {
  readonly nats: NatsConnection;
  readonly kv: KV;
  readonly manager: JetStreamManager;
}

const PATIENCE = 2000;
const RETRY = 200;
const CLOCK_KEY = 'clock';
const realTime = performance.now.bind(performance);

/**
 * One connection at a time, made on demand. The client's own reconnecting is off: it would hold
 * writes back and send them late, and hide the gap in the subscription.
 */
export class NatsClient {
  private current: Promise<Session> | undefined;
  private failedAt = Infinity;
  private offset = 0;
  private closed = false;

  constructor(private readonly settings: NatsSettings) {}

  /** The server's clock, to within about one round trip. */
  now(): number {
    return Math.floor(realTime() + this.offset);
  }

  session(): Promise<Session> {
    if (this.closed) return Promise.reject(new Error('the connection is closed'));
    if (this.current && realTime() < this.failedAt + RETRY) return this.current;
    this.failedAt = Infinity;
    const opening = (this.current = this.open());
    void opening.then(({ nats }) => nats.closed(), ignore).then(() => (this.failedAt = realTime()));
    return opening;
  }

  /** JetStream stamps each message with the server's time. */
  async readClock({ kv }: Pick<Session, 'kv'>): Promise<void> {
    const sentAt = realTime();
    await kv.put(CLOCK_KEY, '');
    const entry = await kv.get(CLOCK_KEY);
    if (!entry) return;
    const time = entry.created.getTime();
    // It was read between the send and now. Keep the estimate within those bounds.
    this.offset = Math.min(time + 1 - sentAt, Math.max(time - realTime(), this.offset || Infinity));
  }

  close(): void {
    this.closed = true;
    this.current?.then(({ nats }) => nats.close()).catch(ignore);
  }

  private async open(): Promise<Session> {
    const { bucket, replicas, connection } = this.settings;
    const nats = await connect({
      timeout: PATIENCE,
      pingInterval: PATIENCE,
      maxPingOut: 2,
      ...connection,
      reconnect: false,
    });
    try {
      const streams = jetstream(nats, { timeout: PATIENCE });
      // A direct get may be answered by a replica that is behind.
      const kv = await new Kvm(streams).create(bucket, {
        history: 1,
        replicas,
        allow_direct: false,
      });
      await this.readClock({ kv });
      return { nats, kv, manager: await streams.jetstreamManager() };
    } catch (error) {
      nats.close().catch(ignore);
      throw error;
    }
  }
}
