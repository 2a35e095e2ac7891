import { assemble } from '../cache/assemble.js';
import type { CacheService, Engine } from '../cache/cache.service.js';
import type { Maintenance } from '../cache/maintenance.js';
import { OptionsResolver } from '../cache/options/options-resolver.js';
import type { TrackerLink } from '../cache/tracker-link.js';
import { RateLimitService } from '../limits/rate-limit.service.js';
import { DEFAULT_LOCK_SETTINGS, parseLockOptions } from '../locks/lock-options.js';
import { LockService } from '../locks/lock.service.js';
import { FORMAT_VERSION, type AwaitedMessage, type StoreConnection } from '../protocol/ports.js';
import { BackplaneClient } from '../remote/backplane-client.js';
import { L1Lease } from '../remote/l1-lease.js';
import { NodeWait } from '../remote/node-wait.js';
import type { Remote } from '../remote/remote.js';
import { ReopeningStore } from '../remote/reopening-store.js';
import { ShardBreakers } from '../remote/shard-breakers.js';
import { ignore } from '../support/errors.js';
import { randomId } from '../support/ids.js';
import type { Log, LogSink } from '../support/log.js';
import type { Tracker } from '../node/tracker.js';
import { ArgumentKeys } from '../values/argument-keys.js';
import { TypeRegistry } from '../values/type-registry.js';
import type { RuntimeOptions } from './options.js';
import { parseSettings, type Settings } from './settings.js';
import { Shutdown } from './shutdown.js';

/** How many L2 timeouts boot waits for a store that neither answers nor refuses. */
const BOOT_TIMEOUTS = 3;

/** One named cache on one node, with its limits and locks, from boot to shutdown. */
export class Runtime {
  readonly cache: CacheService;
  /** @internal */
  readonly engine: Engine;
  readonly log: Log;
  readonly maxKeyLength: number;
  readonly limiter: RateLimitService;
  readonly locks: LockService;
  readonly types: TypeRegistry;
  readonly remote: Remote;
  readonly shutdown: Shutdown;
  private readonly settings: Settings;
  private readonly maintenance: Maintenance;
  private readonly trackerLink: TrackerLink;

  constructor(name: string, options: RuntimeOptions, defaultLogger?: LogSink) {
    // Everything that can be wrong is checked before a connection is opened.
    const settings = (this.settings = parseSettings(name, options, defaultLogger));
    const { node, recovery, ignoresNotices } = settings;
    const resolver = new OptionsResolver(options.defaults ?? {}, node.limits, node.log);
    const lockDefaults = parseLockOptions(DEFAULT_LOCK_SETTINGS, options.lock);
    this.types = new TypeRegistry(options.classes ?? [], options.codecs ?? [], node.log);
    this.types.argumentKeys = new ArgumentKeys(options.argumentKeys ?? []);

    this.remote = connect(settings, options.backplane, resolver.base.l2.hardTimeout);
    // Nothing is stored, so a value that could not be, such as a test's mock, is no error.
    if (this.isOff) resolver.setDefaults({ rethrowSerialization: false });
    const memory = this.isOff
      ? { ...settings.memory, custom: undefined, maxEntries: 0 }
      : settings.memory;
    const { cache, engine, maintenance, trackerLink } = assemble(node, this.remote, {
      resolver,
      tenants: settings.tenants,
      memory,
      serializer: options.serializer,
      registry: this.types,
      recovery,
      ignoresNotices,
      replicaLag: settings.replicaLag,
    });
    this.cache = cache;
    this.engine = engine;
    this.log = node.log;
    this.maxKeyLength = node.limits.maxKeyLength;
    this.maintenance = maintenance;
    this.trackerLink = trackerLink;
    this.limiter = new RateLimitService(
      node,
      this.remote.l2,
      settings.hashesDerivedKeys,
      this.remote.backplane,
    );
    this.locks = new LockService(node, this.remote, lockDefaults);
    this.shutdown = new Shutdown(
      node,
      this.remote,
      maintenance,
      trackerLink,
      this.locks,
      settings.shutdownGrace,
    );
  }

  get maxTags(): number {
    return this.settings.node.limits.maxTags;
  }

  get hashesDerivedKeys(): boolean {
    return this.settings.hashesDerivedKeys;
  }

  get keyContext(): (() => unknown) | undefined {
    return this.settings.keyContext;
  }

  /** Whether it has a `tenant` function. */
  get hasTenants(): boolean {
    return this.settings.tenants.ask !== undefined;
  }

  /** The one that its own options name. */
  get tracker(): Tracker | undefined {
    return this.settings.tracker || undefined;
  }

  private get isOff(): boolean {
    return this.settings.store !== undefined && this.remote.l2 === undefined;
  }

  /** Waits briefly for L2 and the backplane, and goes on without them unless `requireStore` is on. */
  async start(): Promise<this> {
    const { l2, backplane } = this.remote;
    const { node, requireStore, store, memory } = this.settings;
    const reaching = l2?.breaker.log.call(
      (call) => l2.store.log.position(call),
      l2.breaker.timeout * (requireStore ? 10 : BOOT_TIMEOUTS),
    );
    const syncing = reaching?.then(() => this.maintenance.syncLog());
    try {
      await Promise.all([requireStore ? syncing : syncing?.catch(ignore), backplane?.start()]);
    } catch (error) {
      await this.close();
      throw error;
    }
    const l1 = memory.custom ? 'custom L1' : `L1 of ${memory.maxEntries} entries`;
    const tiers = `${l1}, ${l2 ? `L2 ${l2.store.description}` : 'no L2'}, ${backplane ? `${backplane.name} backplane` : 'no backplane'}`;
    node.log.info(this.isOff ? `caching is off (${store!.name} store).` : `${tiers}.`);
    if (this.tracker) await this.trackerLink.attach(this.tracker);
    return this;
  }

  /** Takes another cache's tracker, unless its own options name one or decline it. */
  async adopt(tracker: Tracker): Promise<void> {
    if (this.settings.tracker === undefined) await this.trackerLink.attach(tracker);
  }

  /** For a boot that has failed. An app's own shutdown goes through `shutdown`. */
  close(): Promise<void> {
    return this.shutdown.atOnce();
  }
}

function connect(settings: Settings, chosen: RuntimeOptions['backplane'], timeout: number): Remote {
  const { node, keyPrefix, nodeId, breakers } = settings;
  const namespace = `${keyPrefix}hc${FORMAT_VERSION}:${encodeURIComponent(node.name)}:`;
  // Two nodes may be given one `nodeId`, and must still hear each other.
  const sender = `${nodeId}/${randomId()}`;
  const announcer = (): string => client?.storeTallies.sender ?? sender;
  const note = (name = sender, awaited?: AwaitedMessage): void =>
    client?.noteAnnounced(name, awaited);
  const onAnnounce = chosen === undefined ? note : undefined;
  const warn = (message: string): void => node.log.warnOnce(message);
  const open = (): StoreConnection | undefined =>
    settings.store?.open({
      namespace,
      sender,
      announcer,
      clock: node.clock,
      timeout,
      onAnnounce,
      warn,
    });
  const first = open();
  const store = first && new ReopeningStore(first, () => open()!, timeout);
  const l2 = store && { store, breaker: new ShardBreakers(node, store, breakers.l2, timeout) };
  const backplane = chosen ?? store?.backplane;
  const storeAnnounces = chosen === undefined && store?.announces === true;
  const client: BackplaneClient | undefined = backplane
    ? new BackplaneClient(node, backplane, {
        namespace,
        sender,
        breaker: breakers.backplane,
        timeout,
        storeAnnounces,
      })
    : undefined;
  const lease =
    l2 && client && !settings.ignoresNotices ? new L1Lease(node, l2, client) : undefined;
  const nodeWait = l2 && client && new NodeWait(node, l2, client, lease?.id);
  return { l2, backplane: client, lease, nodeWait };
}
