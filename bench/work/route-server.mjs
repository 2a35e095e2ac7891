import { Controller, Get, UseGuards } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cached, HybridCacheModule, RateLimit } from '../../dist/esm/index.js';
import { decorate, VALUE } from './common.mjs';

const ours = (...decorators) => ({ imports: [HybridCacheModule.forRoot()], decorators });
const SUBJECTS = {
  'bare route': () => ({ imports: [], decorators: [] }),
  'undecorated, module imported': () => ours(),
  '@Cached': () => ours(Cached()),
  '@RateLimit': () => ours(RateLimit({ limit: 1e9, window: '1m' })),
  async '@nestjs/throttler'() {
    const { ThrottlerGuard, ThrottlerModule } = await import('@nestjs/throttler');
    return {
      imports: [ThrottlerModule.forRoot([{ limit: 1e9, ttl: 100 }])],
      decorators: [UseGuards(ThrottlerGuard)],
    };
  },
};

const { imports, decorators } = await SUBJECTS[process.argv[2]]();
class Products {
  find() {
    return VALUE;
  }
}
decorate(Products, 'find', Get('product'), ...decorators);
Controller()(Products);
const app = await NestFactory.create(
  { module: class Bench {}, imports, controllers: [Products] },
  { logger: false },
);
// The connections lie idle while the other subjects run.
app.getHttpServer().keepAliveTimeout = 0;
await app.listen(0, '127.0.0.1');
process.on('disconnect', () => process.exit());
process.send(app.getHttpServer().address().port);
