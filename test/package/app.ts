// A minimal app. scripts/check-package.mjs runs it on each supported version of Nest.
import 'reflect-metadata';
import { deepStrictEqual } from 'node:assert';
import { randomUUID } from 'node:crypto';
import { Controller, Get, Injectable, Module, Param } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  Cached,
  CacheService,
  currentLock,
  HybridCacheModule,
  RateLimit,
  WithLock,
} from 'nestjs-hybrid-cache';

class Product {
  madeAt = new Date();
}

@Injectable()
class Products {
  @Cached({ key: (id) => `product:${id.trim()}` })
  async find(id: string): Promise<Product> {
    return Object.assign(new Product(), { id });
  }

  @WithLock({ key: 'stock', onBusy: 'throw' })
  async reserve(): Promise<string> {
    return currentLock()!.key;
  }
}

@Controller()
class Routes {
  constructor(private readonly products: Products) {}

  @Get(':id')
  @RateLimit({ limit: 2, window: '10000d' })
  @Cached()
  async find(@Param('id') id: string): Promise<unknown> {
    return [await this.products.find(id), await this.products.reserve()];
  }
}

export async function exercise(redis: string | undefined): Promise<void> {
  @Module({
    imports: [
      HybridCacheModule.forRoot({
        redis,
        keyPrefix: randomUUID(),
        requireStore: redis !== undefined,
      }),
    ],
    controllers: [Routes],
    providers: [{ provide: Products, useFactory: () => new Products() }],
  })
  class AppModule {}

  const app = await NestFactory.create(AppModule, {
    logger: ['error', 'warn'],
    forceCloseConnections: true,
  });
  await app.listen(0, '127.0.0.1');
  const seen: unknown[] = [];
  for (let i = 0; i < 3; i++) {
    const response = await fetch(`${await app.getUrl()}/7`);
    seen.push(
      response.status,
      response.headers.get('x-cache'),
      (await response.text()).includes('stock'),
    );
  }
  const cache = app.get(CacheService);
  const product = await cache.get<Product>('product:7', { l1: redis === undefined });
  // Under Jest, what Node's own modules make belongs to another realm.
  await cache.set('foreign', [
    await new Response('{"a":[1]}').json(),
    structuredClone(new Map([[1, new Date(1)]])),
    Buffer.from('b'),
  ]);
  const [json, map, bytes] = (await cache.get<[object, Map<number, Date>, Buffer]>('foreign', {
    l1: redis === undefined,
  }))!;
  seen.push(
    product instanceof Product && product.madeAt instanceof Date,
    JSON.stringify(json),
    map.get(1)!.getTime(),
    bytes.toString(),
  );
  await app.close();
  deepStrictEqual(seen, [
    200,
    'MISS',
    true,
    200,
    'HIT',
    true,
    429,
    null,
    false,
    true,
    '{"a":[1]}',
    1,
    'b',
  ]);
}
