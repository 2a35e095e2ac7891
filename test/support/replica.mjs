// One replica of a small bank, in a process of its own. Its database is a Redis hash.
import 'reflect-metadata';
import { Controller, Get, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Redis } from 'ioredis';
import { Cached, CacheEvict, HybridCacheModule, WithLock } from '../../dist/esm/index.js';

const { redis, keyPrefix } = JSON.parse(process.argv[2]);
const database = new Redis(redis, { keyPrefix });

class Bank {
  async balance() {
    return Number(await database.get('balance'));
  }
  async save() {
    return database.incr('balance');
  }
  async lockAbove() {
    await database.set('balance', (await this.balance()) + 1);
  }
  async lockBelow() {
    await database.set('balance', (await this.balance()) + 1);
  }
  busy() {
    for (const end = performance.now() + 1; performance.now() < end;);
  }
}

const [evict, lock] = [CacheEvict({ key: 'balance' }), WithLock({ key: 'account', wait: '1m' })];
const DECORATORS = {
  balance: [Get('balance'), Cached({ key: 'balance' })],
  save: [Post('save'), evict],
  lockAbove: [Post('lockAbove'), lock, evict],
  lockBelow: [Post('lockBelow'), evict, lock],
  busy: [Get('busy')],
};
for (const [name, decorators] of Object.entries(DECORATORS)) {
  const descriptor = Object.getOwnPropertyDescriptor(Bank.prototype, name);
  Object.defineProperty(
    Bank.prototype,
    name,
    Reflect.decorate(decorators, Bank.prototype, name, descriptor),
  );
}
Controller()(Bank);

const cache = HybridCacheModule.forRoot({
  redis,
  keyPrefix,
  defaults: { l2: { hardTimeout: '10s' } },
});
const module = { module: class App {}, imports: [cache], controllers: [Bank] };
const app = await NestFactory.create(module, { logger: false });
await app.listen(0, '127.0.0.1');
process.on('disconnect', () => process.exit());
process.send(await app.getUrl());
