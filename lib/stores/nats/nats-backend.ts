import type { Backplane } from '../../protocol/backplane.js';
import { FORMAT_VERSION } from '../../protocol/ports.js';
import type { Clock } from '../../support/clock.js';
import { ignore } from '../../support/errors.js';
import { Timers } from '../../support/timers.js';
import type { NewRecord, RecordBackend, StoredRecord } from '../records/backend.js';
import { natsBackplane } from './nats-backplane.js';
import { NatsClient, type NatsSettings, type Session } from './nats-client.js';
import { asRefusal, isBucketGone, isConflict } from './nats-errors.js';

/** Frees a record's storage, and needs no room to do so. False if it is no longer at `revision`. */
async function erase(session: Session, id: string, revision: number): Promise<boolean> {
  const { kv, manager, bucket } = session;
  const stream = `KV_${bucket}`;
  if (!session.needsPurge) {
    try {
      return await manager.streams.deleteMessage(stream, revision, false);
    } catch {
      // The message has been replaced, or this user may only purge.
    }
  }
  if ((await kv.get(id))?.revision !== revision) return false;
  session.notePurge();
  // Purging below a sequence number spares a write that has come since.
  const filter = `$KV.${bucket}.${id}`;
  return (await manager.streams.purge(stream, { filter, seq: revision + 1 })).purged > 0;
}

const EXPIRY_BYTES = 8;
const CLOCK_INTERVAL = 30_000;

/** Records in a key-value bucket. NATS 2.9 has no TTL for a key, so each value starts with its expiry. */
export class NatsBackend implements RecordBackend {
  readonly backplane: Backplane;
  private readonly client: NatsClient;
  private readonly timers: Timers;

  constructor(settings: NatsSettings, clock: Clock, sweepInterval: number) {
    const client = (this.client = new NatsClient(settings));
    this.backplane = natsBackplane(client, settings.bucket);
    this.timers = new Timers(clock);
    this.timers.repeat(sweepInterval, () => this.sweep().catch(ignore));
    this.timers.repeat(CLOCK_INTERVAL, () =>
      client
        .session()
        .then((session) => client.readClock(session))
        .catch(ignore),
    );
  }

  now(): number {
    return this.client.now();
  }

  async get(id: string): Promise<StoredRecord | undefined> {
    const { kv, nats } = await this.client.session();
    const entry = await kv.get(id).catch((error: unknown) => {
      // The next connection makes the bucket again.
      if (isBucketGone(error)) nats.close().catch(ignore);
      throw error;
    });
    return entry
      ? { data: entry.value.subarray(EXPIRY_BYTES), revision: entry.revision }
      : undefined;
  }

  /** A removal leaves an empty record that has expired, for the sweep to take, if there is room. */
  async swap(id: string, revision: unknown, record: NewRecord | undefined): Promise<boolean> {
    const value = Buffer.concat([Buffer.alloc(EXPIRY_BYTES), record?.data ?? Buffer.alloc(0)]);
    value.writeDoubleBE(record?.expiresAt ?? this.now());
    const session = await this.client.session();
    try {
      await session.kv.put(id, value, { previousSeq: (revision as number | undefined) ?? 0 });
      return true;
    } catch (error) {
      if (isConflict(error)) return false;
      const refusal = asRefusal(error);
      if (refusal && !record) return erase(session, id, revision as number);
      throw refusal ?? error;
    }
  }

  async *list(prefix: string): AsyncIterable<string> {
    yield* await (await this.client.session()).kv.keys(`${prefix}>`);
  }

  close(): void {
    this.timers.close();
    this.client.close();
  }

  private async sweep(): Promise<void> {
    const session = await this.client.session();
    for await (const id of this.list(`v${FORMAT_VERSION}.`)) {
      const entry = await session.kv.get(id);
      if (!entry) continue;
      const expiresAt = entry.length < EXPIRY_BYTES ? 0 : Buffer.from(entry.value).readDoubleBE();
      if (expiresAt <= this.now() || Number.isNaN(expiresAt))
        await erase(session, id, entry.revision);
    }
  }
}
