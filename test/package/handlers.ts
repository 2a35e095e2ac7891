// How handlers are called differs between versions of Nest, so this runs on each of them.
import 'reflect-metadata';
import { deepStrictEqual } from 'node:assert';
import { describe, it } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import {
  Catch,
  Controller,
  Get,
  HttpException,
  Injectable,
  Module,
  Param,
  Req,
  UseFilters,
  UseGuards,
  UseInterceptors,
  type ArgumentsHost,
  type ExecutionContext,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { APP_FILTER, NestFactory, type AbstractHttpAdapter } from '@nestjs/core';
import { EventPattern, Payload, RpcException, Server } from '@nestjs/microservices';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import {
  Cached,
  CacheService,
  HttpCacheInterceptor,
  HybridCacheModule,
  LockService,
  RateLimit,
  StoreUnavailableError,
  WithLock,
} from 'nestjs-hybrid-cache';
import { isObservable, lastValueFrom } from 'rxjs';

const ours = () => HybridCacheModule.forRoot({ logger: false });

function moduleOf(metadata: ModuleMetadata): Type {
  @Module(metadata)
  class AppModule {}
  return AppModule;
}

@Injectable()
class Beneath {
  constructor(
    private readonly cache: CacheService,
    private readonly locks: LockService,
  ) {}

  @RateLimit({ limit: 0, window: '1m' })
  async limited(): Promise<void> {}

  async busy(): Promise<void> {
    await this.locks.tryAcquire('k');
    await this.locks.acquire('k', { wait: 0 });
  }

  async unavailable(): Promise<void> {
    throw new StoreUnavailableError('L2', new Error('down'));
  }

  slow(): Promise<void> {
    return this.cache.getOrSet('k', () => new Promise<void>(() => {}), { hardTimeout: 1 });
  }
}

class Queue extends Server {
  listen(ready: () => void): void {
    ready();
  }
  close(): void {}
  on(): void {}
  unwrap<T>(): T {
    throw new Error('There is no client.');
  }
}

void describe('a custom transport', () => {
  let trace: unknown[] = [];
  async function work(data: string): Promise<void> {
    // A handler that outlives its test must not write to the next one's trace.
    const own = trace;
    own.push('start');
    await setImmediate();
    own.push('end');
    if (data === 'bad') throw new RpcException('refused');
  }

  @Controller()
  class Plain {
    @EventPattern('event')
    handle(@Payload() data: string): Promise<void> {
      return work(data);
    }
  }

  @Controller()
  class Decorated {
    @EventPattern('event')
    @RateLimit({ limit: 100, window: '1m' })
    @WithLock()
    handle(data: string): Promise<void> {
      return work(data);
    }
  }

  @Controller()
  class Refused {
    constructor(private readonly beneath: Beneath) {}
    @EventPattern('event')
    handle(_data: string): Promise<void> {
      return this.beneath.limited();
    }
  }

  async function deliver(metadata: ModuleMetadata, messages: string[]): Promise<unknown[]> {
    trace = [];
    const strategy = new Queue();
    const app = await NestFactory.createMicroservice(moduleOf(metadata), {
      strategy,
      logger: false,
    });
    await app.listen();
    for (const data of messages) {
      const result = await strategy.getHandlerByPattern('event')!(data);
      trace.push('ack');
      if (isObservable(result))
        await lastValueFrom(result).catch((error) => trace.push(error.code ?? error.message));
      await strategy.handleEvent('event', { pattern: 'event', data }, {} as never);
      trace.push('ack');
    }
    await app.close();
    return trace;
  }

  for (const [name, metadata] of Object.entries({
    'without the module': { controllers: [Plain] },
    'a plain handler': { imports: [ours()], controllers: [Plain] },
    'a decorated handler': { imports: [ours()], controllers: [Decorated] },
  })) {
    void it(`acknowledges once the handler has ended: ${name}`, async () => {
      const run = ['start', 'end', 'ack'];
      deepStrictEqual(await deliver(metadata, ['good']), [...run, ...run]);
      // `handleEvent` reports a failure to nobody, so only the handler's own caller sees it.
      deepStrictEqual((await deliver(metadata, ['bad'])).slice(0, 4), [...run, 'refused']);
    });
  }

  void it('gets the code of an error from beneath a plain handler', async () => {
    const metadata = { imports: [ours()], controllers: [Refused], providers: [Beneath] };
    deepStrictEqual((await deliver(metadata, ['any'])).slice(0, 2), [
      'ack',
      'HYBRID_CACHE_RATE_LIMITED',
    ]);
  });
});

for (const Adapter of [ExpressAdapter, FastifyAdapter]) {
  /** Serves the requests in turn, and gives the status, `X-Cache` and the body of each. */
  async function serve(
    metadata: ModuleMetadata,
    requests: [path: string, headers?: Record<string, string>][],
  ): Promise<[number, string | null, string][]> {
    const app = await NestFactory.create(moduleOf(metadata), new Adapter() as AbstractHttpAdapter, {
      logger: false,
      forceCloseConnections: true,
    });
    await app.listen(0, '127.0.0.1');
    const seen: [number, string | null, string][] = [];
    for (const [path, headers] of requests) {
      const response = await fetch(`${await app.getUrl()}/${path}`, { headers });
      seen.push([response.status, response.headers.get('x-cache'), await response.text()]);
    }
    await app.close();
    return seen;
  }

  void describe(Adapter.name, () => {
    @Catch()
    class CatchAll {
      catch(error: unknown, host: ArgumentsHost): void {
        const status = error instanceof HttpException ? error.getStatus() : 500;
        host.switchToHttp().getResponse().status(status).send('filtered');
      }
    }

    @Controller()
    class Failing {
      constructor(private readonly beneath: Beneath) {}
      @Get(':failure')
      fail(@Param('failure') failure: 'limited' | 'busy' | 'unavailable' | 'slow'): Promise<void> {
        return this.beneath[failure]();
      }
    }
    @Controller()
    @UseFilters(CatchAll)
    class Filtered extends Failing {}

    const filters = moduleOf({ providers: [{ provide: APP_FILTER, useClass: CatchAll }] });
    for (const [name, metadata] of Object.entries<ModuleMetadata>({
      'no filter': { imports: [ours()] },
      'a filter imported first': { imports: [filters, ours()] },
      'a filter imported last': { imports: [ours(), filters] },
      'a filter on the controller': { imports: [ours()], controllers: [Filtered] },
    })) {
      void it(`translates errors from beneath a plain handler, with ${name}`, async () => {
        const seen = await serve({ controllers: [Failing], providers: [Beneath], ...metadata }, [
          ['limited'],
          ['busy'],
          ['unavailable'],
          ['slow'],
        ]);
        deepStrictEqual(
          seen.map(([status, , body]) => [status, body === 'filtered']),
          [429, 409, 503, 504].map((status) => [status, name !== 'no filter']),
        );
      });
    }

    function canActivate(context: ExecutionContext): boolean {
      const request = context.switchToHttp().getRequest();
      request.account = request.headers['x-api-key'];
      return true;
    }
    let runs = 0;

    @Controller()
    @UseGuards({ canActivate })
    class Accounts {
      @Get('decorated')
      @Cached('30s')
      decorated(@Req() request: { account: string }): string {
        return request.account;
      }

      @Get('intercepted')
      @UseInterceptors(HttpCacheInterceptor)
      intercepted(@Req() request: { account: string }): string {
        return request.account;
      }

      @Get('bare')
      @Cached('30s')
      bare(...args: unknown[]): string {
        return 'ab'[runs++] + args.map(() => ' and an argument').join('');
      }
    }

    for (const path of ['decorated', 'intercepted', 'bare']) {
      void it(`keeps API keys apart on the ${path} route`, async () => {
        const seen = await serve(
          { imports: [ours()], controllers: [Accounts] },
          ['a', 'b', 'a', 'b'].map((key, i) => [
            path,
            { 'x-api-key': key, 'x-request-id': `${i}` },
          ]),
        );
        deepStrictEqual(
          seen.map((parts) => parts.join(' ')),
          ['200 MISS a', '200 MISS b', '200 HIT a', '200 HIT b'],
        );
      });
    }
  });
}
