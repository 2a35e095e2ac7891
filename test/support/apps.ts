import { once } from 'node:events';
import { request } from 'node:http';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import { HybridCacheModule } from 'nestjs-hybrid-cache';
import { onTestFinished } from 'vitest';

export const PLATFORMS = ['Express', 'Fastify'];
/** Long enough that no test straddles two windows. */
export const window = '10000d';

function compile({ options = {}, imports = [], ...metadata }: any) {
  const cache = options ? [HybridCacheModule.forRoot({ logger: false, ...options })] : [];
  return Test.createTestingModule({ imports: [...cache, ...imports], ...metadata }).compile();
}

/** An app with no server. With `options: null`, it does not import the module by itself. */
export async function startContext(metadata) {
  const app = await compile(metadata);
  onTestFinished(() => app.close().catch(() => {}));
  return app.init();
}

export async function startApp(platform, { prepare, trustProxy = false, ...metadata }: any) {
  const adapter =
    platform === 'Fastify' ? new FastifyAdapter({ trustProxy }) : new ExpressAdapter();
  const app: any = (await compile(metadata)).createNestApplication(adapter, {
    logger: false,
    forceCloseConnections: true,
  });
  if (platform === 'Express') app.set('trust proxy', trustProxy);
  onTestFinished(() => app.close().catch(() => {}));
  await prepare?.(app);
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  return {
    app,
    url,
    call: (path, headers = {}, method = 'GET', body?) =>
      send(url + path, { host: 'shop.test', ...headers }, method, body),
  };
}

export async function send(url, headers = {}, method = 'GET', body?) {
  const typed = body === undefined ? headers : { 'content-type': 'application/json', ...headers };
  const [response] = await once(
    request(url, { method, headers: typed, agent: false }).end(JSON.stringify(body)),
    'response',
  );
  const text = Buffer.concat(await response.toArray()).toString();
  const json =
    text && response.headers['content-type']?.includes('json') ? JSON.parse(text) : undefined;
  return {
    status: response.statusCode,
    headers: response.headers,
    cache: response.headers['x-cache'],
    text,
    json,
  };
}

/** Makes the calls one after another. */
export async function inTurn(count, call) {
  const results = [];
  for (let index = 0; index < count; index++) results.push(await call(index));
  return results;
}

/** Another library's decorator, which replaces the method and keeps none of its metadata. */
export const Wrapped = () => (_target, _name, descriptor) => {
  const original = descriptor.value;
  descriptor.value = function (...args) {
    return original.apply(this, args);
  };
};
