// The parts of other libraries that we use although they are not documented. docs/architecture.md lists them.
import { RouteParamtypes } from '@nestjs/common/enums/route-paramtypes.enum.js';
import { ApplicationConfig, ExternalContextCreator, ModulesContainer } from '@nestjs/core';
import { Cluster, Command, Redis } from 'ioredis';
import { describe, expect, it } from 'vitest';
import { NestKey } from '../../lib/nest/core/metadata.js';
import { Source } from '../../lib/nest/core/parameters.js';
import { startApp, startContext } from '../support/apps.js';

import * as constants from '@nestjs/common/constants.js';

const methods = (holder, ...names) => names.filter((name) => typeof holder[name] !== 'function');
const symbolsOf = (holder) => Object.getOwnPropertySymbols(holder).map((one) => one.description);

describe('Nest', () => {
  it('keeps its metadata under the keys that we name', () => {
    expect(NestKey).toEqual({
      interceptors: constants.INTERCEPTORS_METADATA,
      guards: constants.GUARDS_METADATA,
      filters: constants.EXCEPTION_FILTERS_METADATA,
      caughtErrors: constants.FILTER_CATCH_EXCEPTIONS,
      parameters: constants.ROUTE_ARGS_METADATA,
      customParameter: constants.CUSTOM_ROUTE_ARGS_METADATA,
      passthrough: constants.RESPONSE_PASSTHROUGH_METADATA,
      sse: constants.SSE_METADATA,
      render: constants.RENDER_METADATA,
      redirect: constants.REDIRECT_METADATA,
    });
  });

  it('numbers the sources of parameters as we do', () => {
    const { context: _context, ...ofRoutes } = Source;
    for (const [name, number] of Object.entries(ofRoutes))
      expect([name, RouteParamtypes[name.toUpperCase()]]).toEqual([name, number]);
  });

  it("lets us list and add a module's providers, and the app's global enhancers", async () => {
    const app = await startContext({});
    const module = [...app.get(ModulesContainer).values()].at(-1);
    const [provider] = module.providers.values();
    expect([
      ...methods(module, 'addProvider', 'addInjectable', 'getProviderByKey'),
      ...methods(module.injectables, 'get', 'has', 'values'),
      ...methods(provider, 'isDependencyTreeStatic', 'getStaticTransientInstances'),
      ...methods(ApplicationConfig.prototype, 'addGlobalFilter', 'addGlobalGuard'),
      ...['Filters', 'Guards', 'Interceptors'].flatMap((kind) =>
        methods(ApplicationConfig.prototype, `getGlobal${kind}`, `getGlobalRequest${kind}`),
      ),
      ...methods(ExternalContextCreator.prototype, 'getParamValue'),
    ]).toEqual([]);
  });
});

it("Fastify keeps a route's context and serializers under the symbols that we look for", async () => {
  let seen;
  const { call } = await startApp('Fastify', {
    prepare: (app) =>
      app
        .getHttpAdapter()
        .getInstance()
        .get('/', async (request, reply) => {
          const key = Object.getOwnPropertySymbols(request).find(
            (one) => one.description === 'fastify.context',
          );
          seen = [request[key].preSerialization, ...symbolsOf(reply), ...symbolsOf(request[key])];
          return 'ok';
        }),
  });
  await call('/');
  expect(seen).toEqual(
    expect.arrayContaining([null, 'fastify.reply.serializer', 'fastify.replySerializerDefault']),
  );
});

it('ioredis has the queue, the command and the list of nodes that we use', () => {
  const node = { host: '127.0.0.1', port: 1 };
  const redis = new Redis({ ...node, lazyConnect: true });
  expect(redis.commandQueue.length).toBe(0);
  expect(methods(new Command('get', []), 'toWritable', 'reject')).toEqual([]);
  expect(Reflect.get(new Cluster([node], { lazyConnect: true }), 'startupNodes')).toEqual([node]);
});
