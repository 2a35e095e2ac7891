import { CustomMemory } from '../memory/custom-memory.js';
import type { MemoryTier } from '../memory/memory-tier.js';
import { S3Fifo } from '../memory/s3-fifo.js';
import type { Remote } from '../remote/remote.js';
import { BoundedMap } from '../support/bounded-map.js';
import type { NodeContext } from '../support/context.js';
import { IndexedSet } from '../support/indexed-set.js';
import type { Serializer } from '../values/serializer.js';
import type { TypeRegistry } from '../values/type-registry.js';
import { Backoff } from './read/backoff.js';
import { PendingWrites } from './l2/pending-writes.js';
import { EntryBuilder } from './entry/entry-builder.js';
import { EntryCodec } from './entry/entry-codec.js';
import type { Entry } from './entry/entry.js';
import { Fences } from './l1/fences.js';
import type { Flight } from './read/flight.js';
import { TRUST_WITHOUT_BACKPLANE } from './entry/lifetime.js';
import { L1Tier } from './l1/l1-tier.js';
import { LogMirror } from './l2/log-mirror.js';
import type { CacheParts } from './parts.js';
import type { OptionsResolver } from './options/options-resolver.js';
import { Propagator } from './l2/propagator.js';
import { Recovery, type RecoverySettings } from './l2/recovery.js';
import { L2Tier } from './l2/l2-tier.js';

export interface MemorySettings {
  readonly custom: MemoryTier | undefined;
  readonly maxEntries: number;
  readonly maxSize: number;
  readonly sweepInterval: number;
  readonly sweepBatch: number;
}

export interface CacheSettings {
  readonly resolver: OptionsResolver;
  readonly memory: MemorySettings;
  readonly serializer: Serializer;
  readonly registry: TypeRegistry;
  readonly recovery: RecoverySettings;
  readonly ignoresNotices: boolean;
}

export function assemble(node: NodeContext, remote: Remote, settings: CacheSettings): CacheParts {
  const { l2, backplane } = remote;
  const { resolver, serializer, registry, ignoresNotices } = settings;
  const { custom, maxEntries, maxSize } = settings.memory;
  const onEvict = ({ key }: Entry): void => {
    node.counters.evictions++;
    node.events.emit.evict?.({ key, reason: 'capacity' });
  };
  const memory = custom
    ? new CustomMemory<Entry>(custom)
    : new S3Fifo(maxEntries, maxSize, onEvict);
  const informed = !l2 || backplane !== undefined;
  const defaultTrust = informed ? Infinity : TRUST_WITHOUT_BACKPLANE;

  const fences = new Fences<Flight>();
  const l1 = new L1Tier(node, memory, fences, informed);
  const codec = new EntryCodec(
    { registry, limits: node.limits, binary: serializer.binary === true },
    serializer,
  );
  const pending = new PendingWrites(settings.recovery.maxPending);
  const mirror =
    l2 && new LogMirror(l2, node.limits.maxInvalidatedTags, ignoresNotices ? undefined : l1);
  const propagator = new Propagator(node, remote, pending, mirror);
  return {
    node,
    resolver,
    codec,
    builder: new EntryBuilder(node, codec, l2 !== undefined, defaultTrust),
    l1,
    fences,
    backoff: new Backoff(node.clock),
    overdue: new BoundedMap(1000),
    loads: new IndexedSet(),
    shared: l2 && mirror && new L2Tier({ node, l2, l1, mirror, pending, codec, defaultTrust }),
    backplane,
    ignoresNotices,
    pending,
    propagator,
    recovery: new Recovery(node, remote, pending, propagator, settings.recovery),
    tracer: undefined,
  };
}
