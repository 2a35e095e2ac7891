// The cache's own signals are never data, and a decorator does not break a method that worked.
import { Readable } from 'node:stream';
import { Body, Controller, Get, Post, Res } from '@nestjs/common';
import mongoose from 'mongoose';
import {
  Cached,
  CacheEvict,
  CachePut,
  ConfigurationError,
  currentLock,
  RateLimit,
  RateLimitExceededError,
  SerializationError,
  WithLock,
} from 'nestjs-hybrid-cache';
import { of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { gate, onTopologies } from '../support/world.js';
import { startWith, TOPOLOGIES } from './support.js';

const User = new mongoose.Mongoose().model('User', new mongoose.Schema({ name: String }));
const LOOKALIKE = { '@emissions': [1, 2] };

onTopologies(TOPOLOGIES, (the) => {
  const startRoutes = (controller) =>
    startWith(the.world, [], {}, { platform: 'Express', controllers: [controller] });

  it("a caller who joins the load of a route's own response gets a result of its own", async () => {
    const origin = gate('page');
    @Controller()
    class Pages {
      @Get() @Cached({ key: 'home' }) async home(@Res({ passthrough: true }) response) {
        response.setHeader('x-visitor', 'ann');
        return origin.factory();
      }
    }
    const { call, cache } = await startRoutes(Pages);
    const answer = call('/');
    await origin.started;
    const joined = cache.getOrSet('home', () => 'its own');
    await the.world.quiet();
    origin.finish();
    expect([(await answer).text, await joined]).toEqual(['page', 'its own']);
  });

  it('data that looks like the values of an Observable is data', async () => {
    @Controller()
    class Echo {
      @Post('evict')
      @CacheEvict({ keyFromResult: (body) => Object.keys(body) })
      evict(@Body() body) {
        return body;
      }
      @Post('put') @CachePut({ key: 'put' }) put(@Body() body) {
        return body;
      }
      @Post('cached') @Cached({ key: 'cached' }) cached(@Body() body) {
        return body;
      }
    }
    const { call, cache } = await startRoutes(Echo);
    await cache.set('@emissions', 'old');
    const echo = async (path) => (await call(path, {}, 'POST', LOOKALIKE)).json;
    for (const path of ['/evict', '/put', '/cached', '/cached'])
      expect(await echo(path), path).toEqual(LOOKALIKE);
    expect(await cache.has('@emissions')).toBe(false);
    await cache.set('cached', LOOKALIKE);
    expect(await echo('/cached')).toEqual(LOOKALIKE);
  });

  it("a route's undeclared Observable is still served from its entry", async () => {
    let runs = 0;
    @Controller()
    class Counts {
      @Get() @Cached() count() {
        return of({ first: true }, { runs: ++runs });
      }
    }
    const { call } = await startRoutes(Counts);
    expect([(await call('/')).json, (await call('/')).json]).toEqual(Array(2).fill({ runs: 1 }));
  });

  describe('an async generator', () => {
    async function* generate() {
      for (const row of [1, 2]) yield `${row} ${currentLock()?.key}`;
    }
    class Rows {
      @WithLock({ key: 'rows' }) async *declared() {
        yield* generate();
      }
      @WithLock({ key: 'rows' }) returned() {
        return generate();
      }
      @WithLock({ key: 'rows' }) async *failing() {
        yield 1;
        throw new Error('origin down');
      }
      @RateLimit({ limit: 1, window: '1m' }) async *limited() {
        yield 1;
      }
    }

    it.each(['declared', 'returned'])('that is %s holds its lock until it ends', async (name) => {
      const { service, locks } = await startWith(the.world, [Rows]);
      const isFree = async () => (await (await locks.tryAcquire('rows'))?.release()) ?? false;
      for (let call = 0; call < 2; call++) {
        expect(await Readable.from(service[name]()).toArray()).toEqual(['1 rows', '2 rows']);
        const rows = service[name]();
        await rows.next();
        expect(await isFree()).toBe(false);
        await rows.return();
        expect(await isFree()).toBe(true);
      }
    });

    it('enters its own lock, and keeps out the loop that reads it', async () => {
      class Feed {
        @WithLock({ key: 'rows' }) async *rows() {
          yield await this.save('inside');
        }
        @WithLock({ key: 'rows', onBusy: 'throw' }) async save(row) {
          return row;
        }
      }
      const { service } = await startWith(the.world, [Feed]);
      const seen: unknown[] = [];
      for await (const row of service.rows())
        seen.push(row, await service.save('in the loop').catch(({ name }) => name));
      seen.push(await service.save('after'));
      expect(seen).toEqual(['inside', 'LockTimeoutError', 'after']);
    });

    it('gives its caller its own error, or that of a limit', async () => {
      const { service, locks } = await startWith(the.world, [Rows]);
      const read = (name) => Readable.from(service[name]()).toArray();
      await expect(read('failing')).rejects.toThrow('origin down');
      expect(await locks.tryAcquire('rows')).toBeDefined();
      expect(await read('limited')).toEqual([1]);
      await expect(read('limited')).rejects.toThrow(RateLimitExceededError);
    });
  });

  describe.each<any>([
    ['Cached', Cached, 'old'],
    ['CachePut', CachePut, undefined],
    ['CacheEvict', CacheEvict, undefined],
  ])('@%s', (name, Decorate, left) => {
    class Rows {
      @Decorate({ key: 'k' }) async *later() {
        yield* [1, 2];
      }
      @Decorate({ key: 'k' }) *now() {
        yield* [1, 2];
      }
    }

    it.each(['later', 'now'])(
      'passes the generator %s() through, with one warning',
      async (method) => {
        const { service, cache, warnings } = await startWith(the.world, [Rows]);
        await cache.set('k', 'old');
        for (let call = 0; call < 2; call++)
          expect(await Readable.from(service[method]()).toArray()).toEqual([1, 2]);
        await the.world.quiet();
        expect(await cache.get('k')).toBe(left);
        expect(warnings()).toEqual([
          expect.stringContaining(
            `Rows.${method} returns a generator, whose values @${name} cannot`,
          ),
        ]);
      },
    );
  });

  it('a generator that cannot wait for its lock is refused at its call', async () => {
    class Rows {
      @WithLock() *rows() {}
    }
    const { service } = await startWith(the.world, [Rows]);
    expect(() => service.rows()).toThrow(/Rows.rows: @WithLock has to wait/);
  });

  describe('a put of a Mongoose document', () => {
    const start = async (options, defaults = {}) => {
      class Users {
        @CachePut({ key: 'user', ...options }) async insert() {
          return new User({ name: 'ann' });
        }
      }
      const started = await startWith(the.world, [Users], { defaults });
      await started.cache.set('user', 'old');
      return started;
    };

    it('succeeds, deletes the key, and says why once', async () => {
      const { service, cache, warnings } = await start({});
      for (let call = 0; call < 2; call++) expect(await service.insert()).toBeInstanceOf(User);
      expect(await cache.has('user')).toBe(false);
      expect(warnings()).toEqual([expect.stringMatching(/Users.insert: .*Mongoose document/)]);
    });

    it.each([
      [{ rethrowSerialization: true }, {}],
      [{}, { rethrowSerialization: true }],
    ])('throws with %j over the defaults %j', async (options, defaults) => {
      const { service, cache } = await start(options, defaults);
      await expect(service.insert()).rejects.toThrow(SerializationError);
      expect(await cache.has('user')).toBe(false);
    });
  });

  it('`exec` on what was a Mongoose query names the method and the cause, on a hit too', async () => {
    class Users {
      @Cached() find() {
        return Object.assign(User.find(), { exec: async () => [] });
      }
    }
    const { service } = await startWith(the.world, [Users]);
    for (let call = 0; call < 2; call++) {
      expect(() => service.find().exec()).toThrow(ConfigurationError);
      expect(() => service.find().lean()).toThrow(/Users.find: @Cached .* plain promise/);
      expect(await service.find()).toEqual([]);
    }
  });

  describe.each<any>([
    ['Cached', Cached],
    ['CachePut', CachePut],
  ])('`ttlFromResult` of @%s', (_name, Decorate) => {
    async function lifeOf(expiresIn) {
      class Tokens {
        @Decorate({
          key: 'token',
          ttl: '5m',
          ttlFromResult: (token, scale) => token.expiresIn && scale(token.expiresIn),
        })
        async fetch(_scale) {
          return { expiresIn };
        }
      }
      const defaults = { jitter: '1h', l2: { ttl: '1h' } };
      const { service, cache, warnings } = await startWith(the.world, [Tokens], { defaults });
      expect(await service.fetch((given) => given)).toEqual({ expiresIn });
      const entry = await cache.getEntry('token');
      return { life: entry && entry.expiresAt - the.world.wallTime(), warnings: warnings() };
    }

    it.each([30_000, '30s'])('gives the entry %j, whatever the defaults add', async (given) => {
      expect(await lifeOf(given)).toEqual({ life: 30_000, warnings: [] });
    });

    it('keeps `ttl` for undefined', async () => {
      expect((await lifeOf(undefined)).life).toBeGreaterThanOrEqual(300_000);
    });

    it.each([0, -5])('stores nothing for %i', async (given) => {
      expect(await lifeOf(given)).toEqual({ life: undefined, warnings: [] });
    });

    it('stores nothing for what is no duration, and says so', async () => {
      const warnings = [expect.stringContaining('Tokens.fetch: `ttlFromResult` gave no duration')];
      expect(await lifeOf('soon')).toEqual({ life: undefined, warnings });
    });
  });
});
