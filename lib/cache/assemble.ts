import { CustomMemory } from '../memory/custom-memory.js';
import type { MemoryTier } from '../memory/memory-tier.js';
import { S3Fifo } from '../memory/s3-fifo.js';
import type { Remote } from '../remote/remote.js';
import { BoundedMap } from '../support/bounded-map.js';
import type { NodeContext } from '../support/context.js';
import { Roster } from '../support/roster.js';
import type { Serializer } from '../values/serializer.js';
import type { TypeRegistry } from '../values/type-registry.js';
import { Backoff } from './read/backoff.js';
import { Debts } from './l2/debts.js';
import { Drafts } from './entry/drafts.js';
import { EntryCodec } from './entry/entry-codec.js';
import type { Entry } from './entry/entry.js';
import { Fences } from './l1/fences.js';
import type { Flight } from './read/flight.js';
import { TRUST_WITHOUT_BACKPLANE } from './entry/lifetime.js';
import { LocalTier } from './l1/local-tier.js';
import { LogMirror } from './l2/log-mirror.js';
import type { CacheParts } from './parts.js';
import type { Policies } from './options/policies.js';
import { Propagator } from './l2/propagator.js';
import { Recovery, type RecoverySettings } from './l2/recovery.js';
import { SharedTier } from './l2/shared-tier.js';

export interface MemorySettings {
  readonly custom: MemoryTier | undefined;
  readonly maxEntries: number;
  readonly maxSize: number;
  readonly sweepInterval: number;
  readonly sweepBatch: number;
}

export interface CacheSettings {
  readonly policies: Policies;
  readonly memory: MemorySettings;
  readonly serializer: Serializer;
  readonly registry: TypeRegistry;
  readonly recovery: RecoverySettings;
  readonly ignoresNotices: boolean;
}

export function assemble(node: NodeContext, remote: Remote, settings: CacheSettings): CacheParts {
  const { l2, channel } = remote;
  const { policies, serializer, registry, ignoresNotices } = settings;
  const { custom, maxEntries, maxSize } = settings.memory;
  const onEvict = ({ key }: Entry): void => {
    node.counters.evictions++;
    node.events.emit.evict?.({ key, reason: 'capacity' });
  };
  const memory = custom
    ? new CustomMemory<Entry>(custom)
    : new S3Fifo(maxEntries, maxSize, onEvict);
  const informed = !l2 || channel !== undefined;
  const defaultTrust = informed ? Infinity : TRUST_WITHOUT_BACKPLANE;

  const fences = new Fences<Flight>();
  const local = new LocalTier(node, memory, fences, informed);
  const codec = new EntryCodec(
    { registry, limits: node.limits, binary: serializer.binary === true },
    serializer,
  );
  const debts = new Debts(settings.recovery.maxPending);
  const mirror =
    l2 && new LogMirror(l2, node.limits.maxInvalidatedTags, ignoresNotices ? undefined : local);
  const propagator = new Propagator(node, remote, debts, mirror);
  return {
    node,
    policies,
    codec,
    drafts: new Drafts(node, codec, l2 !== undefined, defaultTrust),
    local,
    fences,
    backoff: new Backoff(node.clock),
    overdue: new BoundedMap(1000),
    loads: new Roster(),
    shared: l2 && mirror && new SharedTier({ node, l2, local, mirror, debts, codec, defaultTrust }),
    channel,
    ignoresNotices,
    debts,
    propagator,
    recovery: new Recovery(node, remote, debts, propagator, settings.recovery),
    tracer: undefined,
  };
}
