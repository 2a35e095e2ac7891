import { EventEmitter } from 'node:events';
import type { Cache, Events } from 'cache-manager';
import type { Keyv } from 'keyv';
import type { CacheService } from '../../cache/cache.service.js';
import type { FactoryContext } from '../../cache/entry/types.js';
import type { Runtime } from '../../runtime/runtime.js';
import { toFunction } from '../../support/checks.js';
import { toMilliseconds, type Duration } from '../../support/duration.js';
import { randomId } from '../../support/ids.js';
import { warnOfMisreadings } from '../../support/misreadings.js';
import {
  Entries,
  keyvOver,
  lifetimeOf,
  rawOf,
  writeOptions,
  type Item,
  type Raw,
} from './entries.js';
import type { HybridCacheManagerOptions } from './options.js';

type ByValue<T> = number | ((value: T) => number);

interface WrapOptions<T> {
  ttl?: ByValue<T>;
  refreshThreshold?: ByValue<T>;
  raw?: boolean;
}

/** What cache-manager calls its first store in events. */
const STORE = 'primary';

/** cache-manager's `Cache` on a `CacheService`. Its methods are bound, because those of the original are. */
export class HybridCacheManager implements Cache {
  readonly stores: Keyv[];
  private readonly cache: CacheService;
  private readonly entries: Entries;
  private readonly events = new EventEmitter();
  private readonly id = randomId();

  constructor(
    runtime: Runtime,
    private readonly defaults: HybridCacheManagerOptions,
  ) {
    warnOfMisreadings(defaults, 'the HybridCacheManagerModule options', runtime.log);
    this.cache = runtime.cache;
    this.entries = new Entries(runtime);
    this.stores = [keyvOver(this.cache, this.entries)];
    this.wrap = this.wrap.bind(this);
  }

  readonly get = async <T>(key: string): Promise<T | undefined> => {
    const name = this.entries.nameOf(key);
    const value = await this.cache.get<T>(name).catch(this.missed('get', { key, store: STORE }));
    if (value !== undefined) this.events.emit('get', { key, value, store: STORE });
    return value;
  };

  readonly mget = async <T>(keys: string[]): Promise<(T | undefined)[]> => {
    const names = keys.map((key) => this.entries.nameOf(key));
    const found = await this.cache.getMany<T>(names).catch(this.missed('mget', { keys }));
    const values = names.map((name) => found?.get(name));
    this.events.emit('mget', { keys, values });
    return values;
  };

  /** The time of expiry, and not the time that is left. */
  readonly ttl = async (key: string): Promise<number | undefined> => {
    const raw = await this.entries.raw(key);
    if (raw) this.events.emit('ttl', { key, value: raw });
    return raw?.expires;
  };

  readonly set = async <T>(key: string, value: T, ttl?: number): Promise<T> => {
    const write = this.entries.write([{ key, value, ttl: ttl ?? this.defaults.ttl }]);
    await write.catch(this.failed('set', { key, value }));
    this.emitSet(key, value);
    return value;
  };

  readonly mset = async <T>(given: Item<T>[]): Promise<Item<T>[]> => {
    const { ttl: usual } = this.defaults;
    const fallback = usual === undefined ? undefined : toMilliseconds(usual, 'ttl');
    const list = given.map(({ key, value, ttl }) => ({ key, value, ttl: ttl ?? fallback }));
    await this.entries.write(list).catch(this.failed('mset', { list }));
    this.events.emit('mset', { list });
    return list;
  };

  readonly del = async (key: string): Promise<boolean> => {
    await this.cache.delete(this.entries.nameOf(key)).catch(this.failed('del', { key }));
    this.events.emit('del', { key });
    return true;
  };

  readonly mdel = async (keys: string[]): Promise<boolean> => {
    const names = keys.map((key) => this.entries.nameOf(key));
    await this.cache.deleteMany(names).catch(this.failed('mdel', { keys }));
    this.events.emit('mdel', { keys });
    return true;
  };

  readonly clear = async (): Promise<boolean> => {
    await this.cache.clear().catch((error: unknown) => {
      this.events.emit('clear', error);
      throw error;
    });
    this.events.emit('clear');
    return true;
  };

  readonly on = <E extends keyof Events>(event: E, listener: Events[E]): EventEmitter =>
    this.events.on(event, listener);

  readonly off = <E extends keyof Events>(event: E, listener: Events[E]): EventEmitter =>
    this.events.off(event, listener);

  /** The connection belongs to `HybridCacheModule`, which shares it and closes it at shutdown. */
  readonly disconnect = (): Promise<undefined> => Promise.resolve(undefined);

  readonly cacheId = (): string => this.id;

  wrap<T>(
    key: string,
    work: () => T | Promise<T>,
    ttl?: ByValue<T>,
    refreshThreshold?: ByValue<T>,
  ): Promise<T>;
  wrap<T>(
    key: string,
    work: () => T | Promise<T>,
    options: WrapOptions<T> & { raw: true },
  ): Promise<Raw<T>>;
  wrap<T>(key: string, work: () => T | Promise<T>, options: WrapOptions<T>): Promise<T>;
  async wrap<T>(
    key: string,
    work: () => T | Promise<T>,
    third?: ByValue<T> | WrapOptions<T>,
    fourth?: ByValue<T>,
  ): Promise<T | Raw<T>> {
    const given: WrapOptions<T> =
      typeof third === 'object' && third !== null
        ? third
        : { ttl: third, refreshThreshold: fourth };
    const name = this.entries.nameOf(key);
    toFunction(work, 'the function to wrap');
    const lifetimeFor = (ttl: Duration | undefined): number => lifetimeOf(ttl ?? this.defaults.ttl);
    const { ttl, refreshThreshold } = given;
    const known = typeof ttl === 'function' ? undefined : lifetimeFor(ttl);
    const before =
      typeof refreshThreshold === 'function'
        ? await this.thresholdFor(name, refreshThreshold)
        : this.thresholdOf(refreshThreshold);

    const load = async (context: FactoryContext<T>): Promise<T> => {
      const stale = before > 0 ? context.stale : undefined;
      const value = await (async () => work())().catch((error: unknown) => {
        if (stale) this.events.emit('refresh', { key, value: stale.value, error });
        throw error;
      });
      const lifetime = typeof ttl === 'function' ? lifetimeFor(ttl(value)) : known!;
      if (value !== undefined && lifetime > 0) {
        context.options.ttl = lifetime;
      } else {
        context.skipStore();
        // A refresh that finds nothing replaces the old value too.
        if (context.stale) await this.cache.delete(name);
      }
      this.emitSet(key, value);
      if (stale) this.events.emit('refresh', { key, value });
      return value;
    };
    const options = writeOptions(known ?? Infinity);
    if (before > 0) options.eagerRefresh = { before };
    if (!given.raw) return this.cache.getOrSet(name, load, options);
    return rawOf(await this.cache.getOrSetEntry(name, load, options));
  }

  private async thresholdFor<T>(name: string, threshold: (value: T) => number): Promise<number> {
    const value = await this.cache.get<T>(name);
    return value === undefined ? 0 : this.thresholdOf(threshold(value));
  }

  /** One below 0 is never reached. */
  private thresholdOf(given: number | undefined): number {
    if (typeof given === 'number' && given < 0) return 0;
    return toMilliseconds(given ?? this.defaults.refreshThreshold ?? 0, 'refreshThreshold');
  }

  /** cache-manager tells of a write once for the store and once for the cache. */
  private emitSet(key: string, value: unknown): void {
    this.events.emit('set', { key, value, store: STORE });
    this.events.emit('set', { key, value });
  }

  /** A read that fails is a miss with an event. */
  private missed(event: string, data: object): (error: unknown) => undefined {
    return (error) => void this.events.emit(event, { ...data, error });
  }

  private failed(event: string, data: object): (error: unknown) => never {
    return (error) => {
      this.events.emit(event, { ...data, error });
      throw error;
    };
  }
}
