// One replica of a small shop with the admin page, in a process of its own.
import 'reflect-metadata';
import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout } from 'node:timers/promises';
import { Controller, Get, Param, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cached, HybridCacheModule, LockService, RateLimit } from '../../dist/esm/index.js';
import { HybridCacheAdminModule } from '../../dist/esm/operations/index.js';

const { unusedMethods = 0, readOnly, ...options } = JSON.parse(process.argv[2]);
const tenants = new AsyncLocalStorage();
let loads = 0;

class Shop {
  async product(id) {
    await setTimeout(20);
    return { id, secret: 'a cached value', load: `${process.pid}.${++loads}` };
  }
  async search() {
    return { load: `${process.pid}.${++loads}` };
  }
  async pay() {
    return {};
  }
  async login() {
    return {};
  }
  async hold(id) {
    await app.get(LockService).acquire(id, { ttl: '1m' });
  }
}

const DECORATORS = {
  product: [
    Get('products/:id'),
    Cached({ key: (id) => `product:${String(id)}`, tags: ['products'] }),
  ],
  search: [Get('search'), Cached({ key: 'search' })],
  pay: [Post('pay'), Cached({ key: 'payment', verify: false })],
  login: [Post('login'), RateLimit({ limit: 2, window: '10000d', blockFor: '1h', name: 'login' })],
  hold: [Post('hold/:id')],
};
for (let at = 0; at < unusedMethods; at++) {
  Shop.prototype[`report${at}`] = async () => at;
  DECORATORS[`report${at}`] = [Get(`reports/${at}`), Cached({ key: `report:${at}` })];
}
for (const name of ['product', 'hold']) Param('id')(Shop.prototype, name, 0);
for (const [name, decorators] of Object.entries(DECORATORS)) {
  const descriptor = Object.getOwnPropertyDescriptor(Shop.prototype, name);
  Object.defineProperty(
    Shop.prototype,
    name,
    Reflect.decorate(decorators, Shop.prototype, name, descriptor),
  );
}
Controller()(Shop);

const imports = [
  HybridCacheModule.forRoot({
    tenant: () => tenants.getStore(),
    defaults: { l2: { hardTimeout: '10s' } },
    ...options,
  }),
  HybridCacheAdminModule.forRoot({ guards: [{ canActivate: () => true }], readOnly }),
];
const controllers = unusedMethods < 0 ? [] : [Shop];
const app = await NestFactory.create(
  { module: class App {}, imports, controllers },
  { logger: false },
);
app.use((request, _response, next) => tenants.run(request.headers['x-tenant'], next));
app.setGlobalPrefix('v1');
await app.listen(0, '127.0.0.1');
process.send(`${await app.getUrl()}/v1`);
process.on('disconnect', () => process.exit());
