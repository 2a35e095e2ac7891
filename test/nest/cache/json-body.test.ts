import { Controller, Get, Header, UseInterceptors } from '@nestjs/common';
import { RouteSchema } from '@nestjs/platform-fastify';
import mongoose from 'mongoose';
import { Cached, CacheService } from 'nestjs-hybrid-cache';
import { map } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { inTurn, PLATFORMS, startApp } from '../../support/apps.js';
import { recordingLogger } from '../../support/world.js';

const order = () => ({ id: 7, at: new Date(5), secret: 'é <b>' });
const wrapping = { intercept: (_context, next) => next.handle().pipe(map((data) => ({ data }))) };
const Wrapping = () => (_target, _name, descriptor) => {
  const original = descriptor.value;
  descriptor.value = async function (...args) {
    return { data: await original.apply(this, args) };
  };
};

class Money {
  #cents = 250;
  toJSON() {
    return { cents: this.#cents };
  }
}
const Item = mongoose.model('Item', new mongoose.Schema({ name: String }, { _id: false }));

describe.each(PLATFORMS)('the body of a cached route on %s', (platform) => {
  /** Three responses of the cached route, and one of the same route without the cache. */
  async function compare(make, decorators = [], more = {}) {
    const Others = (...site) => decorators.forEach((decorator) => decorator(...site));
    @Controller()
    class Routes {
      @Get('cached') @Others @Cached() cached() {
        return make();
      }
      @Get('plain') @Others plain() {
        return make();
      }
    }
    const { call, app } = await startApp(platform, { controllers: [Routes], ...more });
    const [responses, plain] = [await inTurn(3, () => call('/cached')), await call('/plain')];
    for (const { status, text, headers } of responses) {
      expect([status, text, headers['content-type']]).toEqual([
        200,
        plain.text,
        plain.headers['content-type'],
      ]);
      expect(headers.etag).toBe(responses[0].headers.etag);
    }
    return {
      call,
      app,
      etag: responses[0].headers.etag,
      outcomes: responses.map(({ cache }) => cache).join(),
    };
  }

  it('is serialized once for all hits, counted in L1, and ended by a write', async () => {
    let id = 7;
    const { call, app, etag } = await compare(() => ({ ...order(), id, text: 'x'.repeat(5000) }));
    const stringify = vi.spyOn(JSON, 'stringify');
    onTestFinished(() => stringify.mockRestore());
    expect((await call('/cached')).cache).toBe('HIT');
    expect(stringify.mock.calls.filter(([value]) => value?.secret)).toEqual([]);
    expect((await call('/cached', { 'if-none-match': etag })).status).toBe(304);
    expect(app.get(CacheService).stats().size).toBeGreaterThan(10_000);
    id = 8;
    await app.get(CacheService).clear();
    expect((await inTurn(2, () => call('/cached'))).map(({ json }) => json.id)).toEqual([8, 8]);
  });

  const onExpress = {
    'a replacer': (app) =>
      app.set('json replacer', (name, value) => (name === 'secret' ? undefined : value)),
    indentation: (app) => app.set('json spaces', 2),
    escaping: (app) => app.set('json escape', true),
    'no ETag': (app) => app.set('etag', false),
    'middleware that wraps `json`': (app) =>
      app.use((_request, response, next) => {
        const json = response.json.bind(response);
        response.json = (data) => json({ data });
        next();
      }),
  };
  const fastifyOf = (app) => app.getHttpAdapter().getInstance();
  const onFastify = {
    'a hook': (app) =>
      void fastifyOf(app).addHook('preSerialization', async (_request, _reply, data) => ({ data })),
    'a serializer': (app) =>
      void fastifyOf(app).setReplySerializer((data) => JSON.stringify({ data })),
    "a reply's serializer": (app) =>
      void fastifyOf(app).addHook(
        'onRequest',
        async (_request, reply) => void reply.serializer((data) => JSON.stringify({ data })),
      ),
  };

  it.each(
    Object.entries({
      ...(platform === 'Express' ? onExpress : onFastify),
      'a global interceptor': (app) => app.useGlobalInterceptors(wrapping),
    }),
  )('still passes %s', async (_name, prepare) => {
    expect((await compare(order, [], { prepare })).outcomes).toBe('MISS,HIT,HIT');
  });

  it.each([
    ['an interceptor', UseInterceptors(wrapping)],
    ["another library's wrapper", Wrapping()],
    ['a content type', Header('Content-Type', 'application/vnd.shop+json')],
    [
      'a schema',
      RouteSchema({
        response: { 200: { type: 'object', properties: { id: { type: 'number' } } } },
      }),
    ],
  ])('still has %s applied', async (_name, decorator) => {
    expect((await compare(order, [decorator])).outcomes).toBe('MISS,HIT,HIT');
  });

  it("asks a class's own toJSON each time", async () => {
    let viewer = 'admin';
    class Profile {
      toJSON() {
        return { viewer };
      }
    }
    const { call } = await compare(() => [new Profile()]);
    viewer = 'guest';
    expect(await call('/cached')).toMatchObject({ cache: 'HIT', json: [{ viewer: 'guest' }] });
  });

  it.each([
    ['a Mongoose document', () => [new Item({ name: 'tea' })]],
    ['#private state', () => ({ total: new Money() })],
  ])(
    'is cached as JSON with %s, or bypassed where an interceptor needs the object',
    async (_name, make) => {
      expect((await compare(make)).outcomes).toBe('MISS,HIT,HIT');
      const logger = recordingLogger();
      const seen = await compare(make, [UseInterceptors(wrapping)], { options: { logger } });
      expect(seen.outcomes).toBe('BYPASS,BYPASS,BYPASS');
      expect(
        logger.lines.filter((line) => line.includes('Routes.cached is not cached')),
      ).toHaveLength(1);
    },
  );
});
