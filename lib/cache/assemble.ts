import { customMemory } from '../memory/custom-memory.js';
import type { Memory, MemoryTier } from '../memory/memory-tier.js';
import { S3Fifo } from '../memory/s3-fifo.js';
import type { Remote } from '../remote/remote.js';
import type { NodeContext } from '../node/context.js';
import { prefixTag } from '../node/tenant-names.js';
import type { Serializer } from '../values/encoding/serializer.js';
import { ShapeTable } from '../values/snapshot/shape-table.js';
import type { TypeRegistry } from '../values/type-registry.js';
import { CacheService, type Engine } from './cache.service.js';
import { EntryBuilder } from './entry/entry-builder.js';
import { EntryCodec } from './entry/entry-codec.js';
import type { Entry } from './entry/entry.js';
import { TRUST_WITHOUT_BACKPLANE } from './entry/lifetime.js';
import { Tracing } from './entry/tracing.js';
import { Departures } from './l1/departures.js';
import { L1Tier } from './l1/l1-tier.js';
import { L2Decoder } from './l2/l2-decoder.js';
import { L2Tier } from './l2/l2-tier.js';
import { LogMirror } from './l2/log-mirror.js';
import { LogPlacement } from './l2/log-placement.js';
import { PendingWrites } from './l2/pending-writes.js';
import { Propagator } from './l2/propagator.js';
import type { RecoverySettings } from './l2/recovery.js';
import { ReplicaLag } from './l2/replica-lag.js';
import { Listing } from './listing/listing.js';
import { Maintenance } from './maintenance.js';
import type { OptionsResolver } from './options/options-resolver.js';
import { BUILT_IN_OPTIONS, withoutWaiting } from './options/resolved-options.js';
import type { Tenants } from './options/tenants.js';
import { L1Hits } from './read/l1-hits.js';
import { Loader } from './read/loader.js';
import type { ReadParts } from './read/parts.js';
import { Reader } from './read/reader.js';
import { StaleServing } from './read/stale-serving.js';
import { Verifier } from './read/verifier.js';
import { TrackerLink } from './tracker-link.js';
import { Atomics } from './write/atomics.js';
import { TransactionalWriter } from './write/transactional-writer.js';
import { Writer } from './write/writer.js';

export interface MemorySettings {
  readonly custom: MemoryTier | undefined;
  readonly maxEntries: number;
  readonly maxSize: number;
  readonly sweepInterval: number;
  readonly sweepBatch: number;
}

export interface CacheSettings {
  readonly resolver: OptionsResolver;
  readonly tenants: Tenants;
  readonly memory: MemorySettings;
  readonly serializer: Serializer | undefined;
  readonly registry: TypeRegistry;
  readonly recovery: RecoverySettings;
  readonly ignoresNotices: boolean;
  /** 0 for none. */
  readonly replicaLag: number;
}

/** Puts one cache together and starts its maintenance. No other place sees all of its pieces. */
export function assemble(
  node: NodeContext,
  remote: Remote,
  settings: CacheSettings,
): { cache: CacheService; engine: Engine; maintenance: Maintenance; trackerLink: TrackerLink } {
  const { l2: connection, backplane } = remote;
  const { resolver, tenants, serializer, registry, recovery, ignoresNotices } = settings;
  const informed = !connection || backplane !== undefined;
  const defaultTrust = informed ? Infinity : TRUST_WITHOUT_BACKPLANE;

  const codec = new EntryCodec(
    { registry, shapes: new ShapeTable(), limits: node.limits },
    serializer,
  );
  const builder = new EntryBuilder(node, codec, connection !== undefined, defaultTrust);
  const departures = new Departures();
  const l1 = new L1Tier(
    node,
    createMemory(node, settings.memory, departures),
    departures,
    informed,
  );

  const lag =
    settings.replicaLag > 0 ? new ReplicaLag(node, connection, settings.replicaLag) : undefined;
  const pending = new PendingWrites(recovery.maxPending, (key) =>
    connection?.store.shards?.slotOf('entries', key),
  );
  const [listener, notices] = ignoresNotices ? [] : [l1, backplane];
  let l2: L2Tier | undefined;
  let propagator: Propagator;
  if (connection) {
    const { clock, limits } = node;
    const mirror = new LogMirror(clock, connection, limits.maxTagsInMemory, listener, node);
    const decoder = new L2Decoder(node, codec, mirror, pending, defaultTrust);
    const placement = new LogPlacement(connection, mirror, decoder, notices, remote.lease);
    propagator = new Propagator(node, remote, pending, mirror, placement, lag, recovery);
    l2 = new L2Tier(node, connection, l1, mirror, decoder, pending, propagator, placement);
  } else {
    propagator = new Propagator(node, remote, pending, undefined, undefined, lag, recovery);
  }

  const parts: ReadParts = {
    node,
    l1,
    l2,
    l1Lease: remote.lease,
    lag,
    builder,
    resolver,
    tenants,
    propagator,
    stale: new StaleServing(node, builder),
    tracing: new Tracing(),
    hearsNotices: () => notices?.live === true,
  };
  const loader = new Loader(parts);
  const direct = new Writer(parts, () => loader.flights.all().forEach((one) => one.withdraw()));
  const verifier = new Verifier(parts, registry, (key, options) =>
    direct.invalidate([key], 'delete', options),
  );
  const hits = new L1Hits(parts, verifier);
  const reader = new Reader(parts, hits, loader, verifier);
  const writer = new TransactionalWriter(parts, tenants, direct);
  const listing = new Listing(parts, codec);
  const engine = { ...parts, hits, reader, writer, listing, atomics: new Atomics(parts, direct) };
  node.prefixes.onReminderDue = () =>
    void propagator.invalidateTag(prefixTag(), 'delete', withoutWaiting(BUILT_IN_OPTIONS));

  const maintenance = new Maintenance(parts, loader);
  maintenance.start(settings.memory.sweepInterval, settings.memory.sweepBatch);
  if (notices) maintenance.listenTo(notices, remote.lease);

  const cache = new CacheService(engine, remote);
  return { cache, engine, maintenance, trackerLink: new TrackerLink(parts, direct) };
}

function createMemory(
  node: NodeContext,
  { custom, maxEntries, maxSize }: MemorySettings,
  departures: Departures,
): Memory<Entry> {
  if (custom) return customMemory(custom);
  return new S3Fifo<Entry>(maxEntries, maxSize, (entry) => {
    departures.noteEviction(entry);
    node.counters.evictions++;
    node.events.emit.evict?.({ key: entry.key, label: entry.label, reason: 'capacity' });
  });
}
