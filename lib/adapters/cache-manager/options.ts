import type { FactoryProvider, ModuleMetadata, Provider, Type } from '@nestjs/common';
import { checkNames, checkObject, toBoolean, toText } from '../../support/checks.js';
import { toMilliseconds, type Duration } from '../../support/duration.js';
import { ConfigurationError } from '../../support/errors.js';

export interface HybridCacheManagerOptions {
  /** The name of the cache to use. Default `'default'`. */
  cache?: string;
  /** With `false`, only the module that imports this one gets `CACHE_MANAGER`. Default `true`. */
  isGlobal?: boolean;
  /** For calls that give none, as in `CacheModule.register`. Default, and with 0: no expiry. */
  ttl?: Duration;
  /** `wrap` refreshes an entry in the background once it has less than this left. Default: never. */
  refreshThreshold?: Duration;
}

/** As @nestjs/cache-manager's `CacheOptionsFactory`. */
export interface HybridCacheManagerOptionsFactory {
  /** Gives the adapter's options. */
  createCacheOptions(): HybridCacheManagerOptions | Promise<HybridCacheManagerOptions>;
}

export interface HybridCacheManagerAsyncOptions
  extends Pick<ModuleMetadata, 'imports'>, Pick<HybridCacheManagerOptions, 'cache' | 'isGlobal'> {
  /** Returns the options. One of `useFactory`, `useClass` and `useExisting` is required. */
  useFactory?: (...args: never[]) => HybridCacheManagerOptions | Promise<HybridCacheManagerOptions>;
  /** The providers that `useFactory` is given. Default none. */
  inject?: FactoryProvider['inject'];
  /** A class to create and ask for the options. One of `useFactory`, `useClass` and `useExisting` is required. */
  useClass?: Type<HybridCacheManagerOptionsFactory>;
  /** A provider to ask for the options. One of `useFactory`, `useClass` and `useExisting` is required. */
  useExisting?: Type<HybridCacheManagerOptionsFactory>;
  /** Further providers, for the factory or the class to inject. Default none. */
  extraProviders?: Provider[];
}

const SOURCES = ['useFactory', 'useClass', 'useExisting'] as const;
const FIXED = ['cache', 'isGlobal'] as const;

/** `CacheModule`'s options that are set on `HybridCacheModule` here, each with its name there. */
const MOVED: Record<string, string> = {
  stores: '`redis` or `store`',
  store: '`redis` or `store`',
  url: '`redis`',
  host: '`redis`',
  port: '`redis`',
  max: '`memory.maxEntries`',
  namespace: '`keyPrefix`',
  cacheId: '`name`',
  nonBlocking: '`defaults.l2.background`',
};

/** `fixed` has the options that Nest needs before it can run a factory. */
export function checkOptions(
  options: HybridCacheManagerOptions,
  fixed: HybridCacheManagerOptions,
): void {
  const where = 'the HybridCacheManagerModule options';
  checkObject(options, where);
  for (const [name, place] of Object.entries(MOVED)) {
    if (!Object.hasOwn(options, name)) continue;
    throw new ConfigurationError(
      `HybridCacheManagerModule has no \`${name}\`. Remove it, and set ${place} in HybridCacheModule.forRoot().`,
    );
  }
  checkNames(options, [...FIXED, 'ttl', 'refreshThreshold'], where);
  checkFixed(options);
  toMilliseconds(options.ttl ?? 0, 'ttl');
  toMilliseconds(options.refreshThreshold ?? 0, 'refreshThreshold');
  const late = FIXED.find((name) => (options[name] ?? fixed[name]) !== fixed[name]);
  if (late) {
    throw new ConfigurationError(
      `\`${late}\` is needed before the factory runs. Pass it to HybridCacheManagerModule.registerAsync() itself.`,
    );
  }
}

export function checkAsyncOptions(options: HybridCacheManagerAsyncOptions): void {
  const where = 'HybridCacheManagerModule.registerAsync()';
  checkNames(options, [...FIXED, ...SOURCES, 'imports', 'inject', 'extraProviders'], where);
  checkFixed(options);
  if (SOURCES.filter((name) => options[name] !== undefined).length !== 1)
    throw new ConfigurationError(
      `${where} needs one of \`useFactory\`, \`useClass\` and \`useExisting\`.`,
    );
}

function checkFixed({ cache, isGlobal = true }: HybridCacheManagerOptions): void {
  if (cache !== undefined) toText(cache, 'cache');
  toBoolean(isGlobal, 'isGlobal');
}
