import {
  Inject,
  Injectable,
  Optional,
  type BeforeApplicationShutdown,
  type OnApplicationShutdown,
  type OnModuleInit,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { CacheRegistry } from './core/registry.js';

type Hooks = BeforeApplicationShutdown & OnApplicationShutdown;

/** Shuts the app's caches down. Each step may be called twice. */
@Injectable()
export class ShutdownHooks implements OnModuleInit, Hooks {
  private getsHooks = false;

  constructor(
    @Inject(CacheRegistry) private readonly registry: CacheRegistry,
    @Optional() @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    // Nest calls no hook in a lazy-loaded module, so a provider in the app's first module passes them on.
    const relay: Hooks = {
      beforeApplicationShutdown: () =>
        this.getsHooks ? undefined : this.beforeApplicationShutdown(),
      onApplicationShutdown: () => (this.getsHooks ? undefined : this.onApplicationShutdown()),
    };
    const [first] = modules.values();
    first.addProvider({ provide: Symbol('HybridCache shutdown'), useValue: relay });
  }

  onModuleInit(): void {
    this.getsHooks = true;
  }

  /** Locked work ends here if it can, while the app's database connections are still open. */
  async beforeApplicationShutdown(): Promise<void> {
    await Promise.all(this.registry.all().map(({ shutdown }) => shutdown.awaitSections()));
  }

  async onApplicationShutdown(): Promise<void> {
    await Promise.all(this.registry.all().map(({ shutdown }) => shutdown.gracefully()));
  }
}
