import { Controller, Get, Param, Post, UseInterceptors } from '@nestjs/common';
import {
  Cached,
  CacheEvict,
  CacheService,
  FactoryTimeoutError,
  LockInterceptor,
  LockLostError,
  LockTimeoutError,
  NoCache,
  RateLimit,
  SerializationError,
  SkipRateLimit,
  StoreUnavailableError,
  WithLock,
  type RouteRequest,
} from 'nestjs-hybrid-cache';

const userOf = (request: RouteRequest) => request.headers['x-user'];

export const ERRORS: Record<string, () => Error> = {
  busy: () => new LockTimeoutError('secret', 0),
  lost: () => new LockLostError('secret'),
  down: () => new StoreUnavailableError('secret', new Error('secret')),
  slow: () => new FactoryTimeoutError('secret', 1),
  unfit: () => new SerializationError('value.secret', 'it is a function.'),
};

@Controller()
export class ShopController {
  private runs = 0;

  constructor(private readonly cache: CacheService) {}

  @Get('basket')
  @Cached({ ttl: '10s', staleWhileRevalidate: '1m', tags: ['baskets'] })
  basket() {
    return { run: ++this.runs };
  }

  @Get('offers')
  @Cached({ scope: 'public', vary: ['accept-language'], skip: ({ url }) => url.endsWith('?live') })
  offers() {
    return { run: ++this.runs };
  }

  @Get('profile')
  @Cached({ scope: userOf })
  profile() {
    return { run: ++this.runs };
  }

  @Get('news')
  news() {
    return { run: ++this.runs };
  }

  @Get('time')
  @NoCache()
  @SkipRateLimit()
  time() {
    return { run: ++this.runs };
  }

  @Post('checkout')
  @UseInterceptors(LockInterceptor)
  @WithLock({ onBusy: 'throw', minHold: '1m' })
  @CacheEvict({ tags: ['baskets'] })
  checkout() {}

  @Post('login')
  @RateLimit({ limit: 1, window: '1m', blockFor: '15m', stage: 'guard' })
  login() {}

  @Post('search')
  @RateLimit({
    name: 'daily',
    window: '1d',
    stage: 'interceptor',
    key: 'search',
    limit: (request) => (userOf(request) === 'bob' ? 2 : 1),
    by: userOf,
    skip: (request) => userOf(request) === 'admin',
  })
  search() {}

  @Post('errors/:name')
  fail(@Param('name') name: string) {
    return this.cache.getOrSet(name, () => Promise.reject(ERRORS[name]()));
  }
}
