import { NestFactory } from '@nestjs/core';
import { Cached, HybridCacheModule, WithLock } from 'nestjs-hybrid-cache';

export function start(options, classes) {
  const tables = [
    { provide: 'users', useValue: ['ann'] },
    { provide: 'orders', useValue: ['tea'] },
  ];
  const imports = [HybridCacheModule.forRoot(options)];
  return NestFactory.createApplicationContext(
    { module: class App {}, imports, providers: [...tables, ...classes] },
    { logger: false, abortOnError: false },
  );
}

/** Gives classes of one name and one source, minified or not. */
export function crudServiceOf(rows) {
  class CrudService {
    @Cached()
    async findAll() {
      return rows;
    }

    @WithLock({ onBusy: 'skip' })
    async rebuild(work) {
      return work();
    }
  }
  return CrudService;
}
