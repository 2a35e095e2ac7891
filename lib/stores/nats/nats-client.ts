import {
  AckPolicy,
  DeliverPolicy,
  jetstream,
  type JetStreamManager,
  type StreamConfig,
} from '@nats-io/jetstream';
import { Kvm, type KV } from '@nats-io/kv';
import {
  connect,
  nanos,
  type NatsConnection,
  type NodeConnectionOptions,
} from '@nats-io/transport-node';
import { ignore } from '../../support/errors.js';
import { asRefusal } from './nats-errors.js';

export interface NatsSettings {
  readonly bucket: string;
  readonly replicas: number;
  readonly connection: NodeConnectionOptions;
  readonly warn: ((message: string) => void) | undefined;
}

export interface Session {
  readonly nats: NatsConnection;
  readonly kv: KV;
  readonly manager: JetStreamManager;
  readonly bucket: string;
  readonly needsPurge: boolean;
  /** Warns if this server frees no storage by a purge. */
  notePurge(): void;
}

const CONNECT_TIMEOUT = 2000;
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

  async readClock(session: Session): Promise<void> {
    const sentAt = realTime();
    const time = await timeOfMessage(session).catch((error: unknown) => {
      if (!asRefusal(error)) throw error;
      return timeOfConsumer(session);
    });
    // It was read between the send and now. Keep the estimate within those bounds.
    this.offset = Math.min(time + 1 - sentAt, Math.max(time - realTime(), this.offset || Infinity));
  }

  close(): void {
    this.closed = true;
    this.current?.then(({ nats }) => nats.close()).catch(ignore);
  }

  private async open(): Promise<Session> {
    const { bucket, replicas, connection, warn } = this.settings;
    const nats = await connect({
      timeout: CONNECT_TIMEOUT,
      pingInterval: CONNECT_TIMEOUT,
      maxPingOut: 2,
      ...connection,
      reconnect: false,
      // The heartbeat is a message to oneself.
      noEcho: false,
    });
    try {
      const streams = jetstream(nats, { timeout: CONNECT_TIMEOUT });
      // A direct get may be answered by a replica that is behind.
      const kv = await new Kvm(streams).create(bucket, {
        history: 1,
        replicas,
        allow_direct: false,
      });
      const manager = await streams.jetstreamManager();
      const { config } = await manager.streams.info(`KV_${bucket}`);
      const version = nats.info?.version ?? '';
      const notePurge = (): void => {
        if (purgeLeaks(version)) warn?.(purgeWarning(version, bucket));
      };
      const session = { nats, kv, manager, bucket, needsPurge: needsPurge(config), notePurge };
      if (session.needsPurge) notePurge();
      await this.readClock(session);
      return session;
    } catch (error) {
      nats.close().catch(ignore);
      throw error;
    }
  }
}

/** JetStream stamps each message with the server's time. */
async function timeOfMessage(session: Session): Promise<number> {
  await session.kv.put(CLOCK_KEY, '');
  return (await session.kv.get(CLOCK_KEY))?.created.getTime() ?? timeOfConsumer(session);
}

/** It stamps a new consumer too, which costs more but takes no storage. This one removes itself. */
async function timeOfConsumer({ manager, bucket }: Session): Promise<number> {
  const { created } = await manager.consumers.add(`KV_${bucket}`, {
    ack_policy: AckPolicy.None,
    deliver_policy: DeliverPolicy.New,
    mem_storage: true,
    inactive_threshold: nanos(CONNECT_TIMEOUT),
  });
  return Date.parse(created);
}

/** Deleting one message would be refused, or would bring back the value before it. */
export function needsPurge({ deny_delete, max_msgs_per_subject }: StreamConfig): boolean {
  return deny_delete || max_msgs_per_subject !== 1;
}

/** Before 2.9.15, what a filtered purge removes still counts against the storage limits. */
export function purgeLeaks(version: string): boolean {
  const [major, minor, patch] = version.split('.').map((part) => parseInt(part, 10));
  return (major - 2 || minor - 9 || patch - 15) < 0;
}

export function purgeWarning(version: string, bucket: string): string {
  return (
    `the bucket "${bucket}" can only be swept by purging, which frees no storage on NATS ${version}. ` +
    'Upgrade to 2.9.15, or use a bucket with a history of 1 whose messages this user may delete.'
  );
}
