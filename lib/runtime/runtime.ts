import { hostname } from 'node:os';
import { assemble } from '../cache/assemble.js';
import type { CacheService, Engine } from '../cache/cache.service.js';
import type { Maintenance } from '../cache/maintenance.js';
import { OptionsResolver } from '../cache/options/options-resolver.js';
import { faultsIn } from '../cache/stats.js';
import type { TrackerLink } from '../cache/tracker-link.js';
import { RateLimitService } from '../limits/rate-limit.service.js';
import { DEFAULT_LOCK_SETTINGS, parseLockOptions } from '../locks/lock-options.js';
import { LockService } from '../locks/lock.service.js';
import type { NodeReport, WriteSettings } from '../protocol/node-report.js';
import type { Remote } from '../remote/remote.js';
import { ignore } from '../support/errors.js';
import type { Log, LogSink } from '../support/log.js';
import type { Tracker } from '../node/tracker.js';
import { ArgumentKeys } from '../values/argument-keys.js';
import { TypeRegistry } from '../values/type-registry.js';
import { connect } from './connect.js';
import type { RuntimeOptions } from './options.js';
import { parseSettings, type Settings } from './settings.js';
import { Shutdown } from './shutdown.js';

/** How many L2 timeouts boot waits for a store that neither answers nor refuses. */
const BOOT_TIMEOUTS = 3;
const MAX_REPORTED_LOCKS = 2000;

/** One named cache on one node, with its limits and locks, from boot to shutdown. */
export class Runtime {
  readonly cache: CacheService;
  /** @internal */
  readonly engine: Engine;
  readonly log: Log;
  readonly maxKeyLength: number;
  readonly sendsCacheStatus: boolean;
  readonly limiter: RateLimitService;
  readonly locks: LockService;
  readonly types: TypeRegistry;
  readonly remote: Remote;
  readonly shutdown: Shutdown;
  private readonly settings: Settings;
  private readonly maintenance: Maintenance;
  private readonly trackerLink: TrackerLink;
  private readonly writeSettings: WriteSettings;
  private readonly startedAt: number;

  constructor(name: string, options: RuntimeOptions, defaultLogger?: LogSink) {
    // Everything that can be wrong is checked before a connection is opened.
    const settings = (this.settings = parseSettings(name, options, defaultLogger));
    const { node, recovery, ignoresNotices } = settings;
    const resolver = new OptionsResolver(options.defaults ?? {}, node);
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
    this.sendsCacheStatus = settings.sendsCacheStatus;
    const backplane = options.backplane ? 'other' : this.remote.backplane ? 'store' : 'none';
    this.writeSettings = { replicaLag: settings.replicaLag, limits: node.limits, backplane };
    this.startedAt = node.clock.wallTime();
    this.maintenance = maintenance;
    this.trackerLink = trackerLink;
    this.limiter = new RateLimitService(node, this.remote, settings.hashesDerivedKeys);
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

  /**
   * Waits briefly for L2 and the backplane, and goes on without them unless `requireStore` is on.
   * A `visitor`, such as the command, does not count among the cache's nodes.
   */
  async start(role: 'node' | 'visitor' = 'node'): Promise<this> {
    const { l2, backplane, fleet, modes } = this.remote;
    const { node, requireStore, store, memory } = this.settings;
    const reaching = l2?.breaker.log.call(
      (call) => l2.store.log.position(call),
      l2.breaker.timeout * (requireStore ? 10 : BOOT_TIMEOUTS),
    );
    if (role === 'node')
      fleet?.join({ catchUp: () => modes.catchUp(), report: () => this.report() });
    const listening = backplane?.start();
    // The look follows the first heartbeat, so that no nudge falls between them. It may fail: a store
    // that is full or read-only is still worth booting with.
    const look = (): Promise<void> | undefined => fleet?.look().catch(ignore);
    const syncing = reaching?.then(() =>
      Promise.all([this.maintenance.syncLog(), listening ? listening.then(look) : look()]),
    );
    try {
      await Promise.all([requireStore ? syncing : syncing?.catch(ignore), listening]);
    } catch (error) {
      await this.close();
      throw error;
    }
    const l1 = memory.custom ? 'custom L1' : `L1 of ${memory.maxEntries} entries`;
    const tiers = `${l1}, ${l2 ? `L2 ${l2.store.description}` : 'no L2'}, ${backplane ? `${backplane.name} backplane` : 'no backplane'}`;
    node.log.info(this.isOff ? `caching is off (${store!.name} store).` : `${tiers}.`);
    node.logModes();
    if (this.tracker) await this.trackerLink.attach(this.tracker);
    return this;
  }

  report(): NodeReport {
    const { node, nodeId } = this.settings;
    const stats = this.cache.stats();
    return {
      name: nodeId,
      host: hostname(),
      pid: process.pid,
      startedAt: this.startedAt,
      settings: this.writeSettings,
      modes: node.modes,
      faults: faultsIn(stats),
      entries: stats.entries,
      size: stats.size,
      methods: this.cache.methodStats(),
      rules: [...node.ruleNames],
      misses: node.recentMisses.all(),
      refusals: node.recentRefusals.all(),
      locks: this.locks.listing.heldHere().slice(0, MAX_REPORTED_LOCKS),
    };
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
