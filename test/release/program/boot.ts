import type { INestApplicationContext, ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HybridCacheModule, type HybridCacheOptions } from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';

class AppModule {}

export const rootOf = (metadata: ModuleMetadata) => ({ module: AppModule, ...metadata });

export function boot(metadata: ModuleMetadata): Promise<INestApplicationContext> {
  return NestFactory.createApplicationContext(rootOf(metadata), {
    logger: false,
    abortOnError: false,
  });
}

/** An app on a manual clock, so that times print the same in every run. */
export async function bootWith(options: HybridCacheOptions = {}, metadata: ModuleMetadata = {}) {
  const clock = new ManualClock();
  const imports = [HybridCacheModule.forRoot({ clock, ...options }), ...(metadata.imports ?? [])];
  return { clock, app: await boot({ ...metadata, imports }) };
}

export const never = (): Promise<never> => new Promise(() => {});
export const failing = (): Promise<never> => Promise.reject(new RangeError('origin down'));
