import type { Backplane } from '../../protocol/backplane.js';
import { FORMAT_VERSION } from '../../protocol/ports.js';
import type { Clock } from '../../support/clock.js';
import { ignore } from '../../support/errors.js';
import { Timers } from '../../support/timers.js';
import type { NewRecord, RecordBackend, StoredRecord } from '../records/backend.js';
import { natsBackplane } from './nats-backplane.js';
import { NatsClient, type NatsSettings } from './nats-client.js';

/** JetStream's "wrong last sequence", in its two forms. */
const CONFLICT = [10071, 10164];
const EXPIRY_BYTES = 8;
const CLOCK_INTERVAL = 30_000;

/** Records in a key-value bucket. NATS 2.9 has no TTL for a key, so each value starts with its expiry. */
export class NatsBackend implements RecordBackend {
  readonly backplane: Backplane;
  private readonly client: NatsClient;
  private readonly timers: Timers;

  constructor(
    private readonly settings: NatsSettings,
    clock: Clock,
    sweepInterval: number,
  ) {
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
    const entry = await (await this.client.session()).kv.get(id);
    return entry
      ? { data: entry.value.subarray(EXPIRY_BYTES), revision: entry.revision }
      : undefined;
  }

  /** A removal leaves an empty record that has expired, for the sweep to take. */
  async swap(id: string, revision: unknown, record: NewRecord | undefined): Promise<boolean> {
    const value = Buffer.concat([Buffer.alloc(EXPIRY_BYTES), record?.data ?? Buffer.alloc(0)]);
    value.writeDoubleBE(record?.expiresAt ?? this.now());
    const { kv } = await this.client.session();
    try {
      await kv.put(id, value, { previousSeq: (revision as number | undefined) ?? 0 });
      return true;
    } catch (error) {
      if (CONFLICT.includes((error as { code: number }).code)) return false;
      throw error;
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
    const { bucket } = this.settings;
    const { kv, manager } = await this.client.session();
    for await (const id of this.list(`v${FORMAT_VERSION}.`)) {
      const entry = await kv.get(id);
      if (!entry) continue;
      const expiresAt = entry.length < EXPIRY_BYTES ? 0 : Buffer.from(entry.value).readDoubleBE();
      // Purging below a sequence number spares a write that has come since.
      if (expiresAt <= this.now())
        await manager.streams.purge(`KV_${bucket}`, {
          filter: `$KV.${bucket}.${id}`,
          seq: entry.revision + 1,
        });
    }
  }
}
