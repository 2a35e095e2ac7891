import { Catch, HttpException, type ArgumentsHost, type Provider } from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_INTERCEPTOR, HttpAdapterHost, NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import {
  HttpCacheInterceptor,
  HybridCacheError,
  HybridCacheModule,
  RateLimitGuard,
  RateLimitInterceptor,
  type RouteRateLimitRule,
} from 'nestjs-hybrid-cache';
import { ManualClock } from 'nestjs-hybrid-cache/testing';
import { rootOf } from './boot.js';
import { ERRORS, ShopController } from './controller.js';
import { print } from './print.js';

const HEADERS = [
  'x-cache',
  'etag',
  'vary',
  'retry-after',
  'ratelimit',
  'ratelimit-policy',
  'x-ratelimit-limit',
  'x-ratelimit-remaining',
  'x-ratelimit-reset',
];

/** As most apps have one: it trusts an `HttpException`, and takes anything else for a bug. */
@Catch()
class CatchAll {
  constructor(private readonly adapters: HttpAdapterHost) {}

  catch(error: unknown, host: ArgumentsHost): void {
    const reply = (status: number, body: object): unknown =>
      this.adapters.httpAdapter.reply(host.switchToHttp().getResponse(), body, status);
    if (!(error instanceof HttpException)) return void reply(500, { caught: 'a bug' });
    const cause = error.cause instanceof HybridCacheError && error.cause.name;
    reply(error.getStatus(), { caught: error.getResponse(), cause });
  }
}

const guard = { provide: APP_GUARD, useClass: RateLimitGuard };
const SETUPS: Record<string, Provider[]> = {
  interceptors: [
    { provide: APP_INTERCEPTOR, useClass: RateLimitInterceptor },
    { provide: APP_INTERCEPTOR, useClass: HttpCacheInterceptor },
  ],
  guard: [guard],
  filter: [guard, { provide: APP_FILTER, useClass: CatchAll }],
};

export async function useRoutes(): Promise<void> {
  for (const platform of ['Express', 'Fastify'])
    for (const setup of Object.keys(SETUPS)) await visit(platform, setup);
}

async function visit(platform: string, setup: string): Promise<void> {
  const clock = new ManualClock();
  const rateLimit: RouteRateLimitRule = { limit: 8, window: '1h', name: 'all' };
  const root = rootOf({
    imports: [HybridCacheModule.forRoot({ clock, rateLimit })],
    controllers: [ShopController],
    providers: SETUPS[setup],
  });
  const adapter = platform === 'Fastify' ? new FastifyAdapter() : new ExpressAdapter();
  const app = await NestFactory.create(root, adapter, {
    logger: false,
    forceCloseConnections: true,
  });
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();

  async function call(request: string, headers: Record<string, string> = {}): Promise<Headers> {
    const [method, path] = request.split(' ');
    const response = await fetch(url + path, { method, headers });
    const ours = [...response.headers].filter(([name]) => HEADERS.includes(name));
    const label = `${platform} ${setup} ${request}`;
    print(label, response.status, await response.text(), Object.fromEntries(ours));
    return response.headers;
  }

  const etag = (await call('GET /basket')).get('etag')!;
  // Left to itself, fetch adds `no-cache` to a conditional request.
  await call('GET /basket', { 'if-none-match': etag, 'cache-control': 'max-age=0' });
  await call('GET /basket', { authorization: 'Bearer ann' });
  await clock.advance('11s');
  await call('GET /basket');
  await clock.advance('1s');
  for (const request of ['POST /checkout', 'POST /checkout', 'GET /basket']) await call(request);
  for (const language of ['fr', 'fr', 'de'])
    await call('GET /offers', { 'accept-language': language });
  await call('GET /offers?live');
  for (const user of ['ann', 'ann', 'bob', 'admin']) {
    await call('GET /profile', { 'x-user': user });
    await call('POST /search', { 'x-user': user });
  }
  for (const request of ['GET /time', 'GET /time', 'POST /login', 'POST /login'])
    await call(request);
  for (let count = 0; count < 9; count++) await call('GET /news');
  for (const name of Object.keys(ERRORS)) await call(`POST /errors/${name}`);
  await app.close();
}
