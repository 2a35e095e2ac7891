// It runs from a folder that has one major version of Nest.
import 'reflect-metadata';
import { Controller, Get, UseGuards, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cached, HybridCacheModule, RateLimit } from 'nestjs-hybrid-cache';
import { decorate } from './common.mjs';
import { VALUES } from './values.mjs';

const ours = (...decorators) => ({ imports: [HybridCacheModule.forRoot()], decorators });
const SUBJECTS = {
  'bare route': () => ({ imports: [], decorators: [] }),
  'undecorated, module imported': () => ours(),
  '@Cached': () => ours(Cached()),
  '@RateLimit': () => ours(RateLimit({ limit: 1e9, window: '1m' })),
  async CacheInterceptor() {
    const { CacheInterceptor, CacheModule } = await import('@nestjs/cache-manager');
    return {
      imports: [CacheModule.register({ ttl: 600_000 })],
      decorators: [UseInterceptors(CacheInterceptor)],
    };
  },
  async '@nestjs/throttler'() {
    const { ThrottlerGuard, ThrottlerModule } = await import('@nestjs/throttler');
    return {
      imports: [ThrottlerModule.forRoot([{ limit: 1e9, ttl: 100 }])],
      decorators: [UseGuards(ThrottlerGuard)],
    };
  },
};

const { imports, decorators } = await SUBJECTS[process.argv[2]]();
const value = VALUES[process.argv[3]]();
class Products {
  find() {
    return value;
  }
}
decorate(Products, 'find', Get('orders'), ...decorators);
Controller()(Products);
const app = await NestFactory.create(
  { module: class Bench {}, imports, controllers: [Products] },
  { logger: false },
);
await app.listen(0, '127.0.0.1');
process.on('disconnect', () => process.exit());
process.send(app.getHttpServer().address().port);
