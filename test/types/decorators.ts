// Compiled by `npm run typecheck`, and never run.
import { applyDecorators, Get } from '@nestjs/common';
import type { Request } from 'express';
import { Cached, CacheEvict, CachePut, RateLimit, WithLock } from 'nestjs-hybrid-cache';

const Reusable = (): MethodDecorator =>
  applyDecorators(Get(), Cached('1m'), RateLimit({ limit: 1, window: '1m' }));
const byId = Cached({ key: (id: number) => `product:${id}` });

@RateLimit({ limit: 1, window: '1m', by: (request) => request.ip })
export class Fitting {
  readonly region = 'eu';

  @Cached({ key: (filter) => filter.name.trim(), tags: (_filter, page) => [page.toFixed()] })
  @RateLimit({
    limit: (request: Request) => request.hostname.length,
    window: '1m',
    cost: (_filter, page) => page,
  })
  @WithLock({
    key(filter) {
      return this.region + filter.name;
    },
  })
  async search(filter: { name: string }, page: number): Promise<string> {
    return filter.name.repeat(page);
  }

  @Reusable()
  @byId
  @CacheEvict({ key: (id: number) => [`product:${id}`] })
  async fewerParameters(id: number, suffix: string): Promise<string> {
    return id + suffix;
  }
}

export class Unfitting {
  // @ts-expect-error The method takes a number.
  @Cached({ key: (id: string) => id })
  // @ts-expect-error The method has one parameter.
  @CacheEvict({ tags: (id: number, other: string) => [id + other] })
  // @ts-expect-error A number has no name.
  @WithLock({ key: (id) => String(id.name) })
  // @ts-expect-error A key is a string.
  @CachePut({ key: (id) => id })
  // @ts-expect-error The method takes a number.
  @RateLimit({ limit: 1, window: '1m', cost: (text: string) => text.length })
  async find(id: number): Promise<number> {
    return id;
  }
}
