import type { ApplicationConfig, HttpAdapterHost } from '@nestjs/core';
import type { Runtime } from '../../runtime/runtime.js';
import { ConfigurationError } from '../../support/errors.js';
import { OwnerNames } from './methods/owner-names.js';

export const DEFAULT_NAME = 'default';

let registries = 0;

/** What only a search through the app's modules can tell. */
export interface AppProviders {
  /** Whether Nest makes instances of this class anew for each request. */
  isRequestScoped(type: object): boolean;
  /** The provider's instance that this object is. Undefined for one of which there may be others. */
  providedAs(instance: object): object | undefined;
  /** The providers of the class with this prototype, and of its subclasses. */
  providersOf(prototype: object): { instance: unknown; provider: { token?: unknown } }[];
}

/**
 * An app's caches by name. Decorated classes are given this and not a service, because it depends
 * on nothing of the app's: `forRootAsync` can then inject a provider that has decorated methods.
 */
export class CacheRegistry {
  /** A number that stands for this registry where a reference to it would keep the app in memory. */
  readonly id = ++registries;
  readonly names = new OwnerNames();
  /** Undefined until Nest has made `Discovery`. */
  providers: AppProviders | undefined;
  /** The caches that have a `tenant` or a `keyContext`. */
  readonly withContext: Runtime[] = [];
  private readonly runtimes = new Map<string, Runtime>();
  /** Most calls ask for this one. */
  private defaultRuntime: Runtime | undefined;

  constructor(
    readonly config: ApplicationConfig,
    readonly adapters: HttpAdapterHost,
  ) {}

  add(name: string, create: () => Runtime): Runtime {
    if (this.runtimes.has(name)) {
      throw new ConfigurationError(
        `HybridCacheModule is imported twice with the name "${name}". Import it once, or give each a \`name\`.`,
      );
    }
    const runtime = create();
    this.runtimes.set(name, runtime);
    if (name === DEFAULT_NAME) this.defaultRuntime = runtime;
    if (runtime.hasTenants || runtime.keyContext) this.withContext.push(runtime);
    return runtime;
  }

  find(name: string): Runtime | undefined {
    return name === DEFAULT_NAME ? this.defaultRuntime : this.runtimes.get(name);
  }

  get(name: string): Runtime {
    const runtime = this.find(name);
    if (runtime) return runtime;
    const known = [...this.runtimes.keys()].map((other) => `"${other}"`).join(', ') || 'none yet';
    throw new ConfigurationError(
      `There is no cache named "${name}" (there are: ${known}). Name one with the \`cache\` option, ` +
        'or import HybridCacheModule under this name.',
    );
  }

  /** Gives the app's tracker to each cache that has none, so that `track` works in all of them. */
  async shareTracker(): Promise<void> {
    const trackers = new Set(this.all().flatMap(({ tracker }) => tracker ?? []));
    const [tracker] = trackers;
    if (trackers.size === 1) await Promise.all(this.all().map((one) => one.adopt(tracker)));
  }

  all(): Runtime[] {
    return [...this.runtimes.values()];
  }
}
