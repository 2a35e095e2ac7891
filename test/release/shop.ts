// An app whose entries, limits and locks are all under keys that the decorators derive.
import { once } from 'node:events';
import { get } from 'node:http';
import { Controller, Get, Injectable, Param, Query, UseInterceptors } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { window } from './nodes.js';

/** Starts it on one version. Each answer that it works out itself is that version's name. */
export async function startShop(start, version) {
  let Service;
  const parts = ({ Cached, HttpCacheInterceptor, RateLimit, RateLimitGuard, WithLock }) => {
    @Injectable()
    class ShopService {
      @Cached()
      async find(..._args) {
        return version;
      }

      @RateLimit({ limit: 1, window })
      async order() {
        return version;
      }

      @WithLock({ onBusy: 'skip', minHold: '1h' })
      async report() {
        return version;
      }
    }

    @Controller()
    class ShopController {
      @Get('products/:id')
      @Cached()
      product(@Param('id') _id, @Query('sort') _sort) {
        return version;
      }

      @Get('offers')
      @Cached({ scope: 'public', vary: ['accept-language'] })
      offers() {
        return version;
      }

      @Get('news')
      @UseInterceptors(HttpCacheInterceptor)
      news() {
        return version;
      }

      @Get('search')
      @RateLimit({ limit: 1, window, name: 'search' })
      search() {}

      @Get('open')
      open() {}
    }

    Service = ShopService;
    return {
      providers: [ShopService, { provide: APP_GUARD, useClass: RateLimitGuard }],
      controllers: [ShopController],
    };
  };
  const { app, close } = await start(version, { parts, rateLimit: { limit: 5, window } });
  const url = await app.getUrl();

  async function call(path, language = path === '/offers' && 'fr') {
    // The host is part of a route's key, and each app has another port.
    const headers = { host: 'shop.test', ...(language && { 'accept-language': language }) };
    const [response] = await once(get(url + path, { headers, agent: false }), 'response');
    const text = Buffer.concat(await response.toArray()).toString();
    return { status: response.statusCode, headers: response.headers, text };
  }
  return { service: app.get(Service), call, close };
}
