import type { ExecutionContext } from '@nestjs/common';
import type { Runtime } from '../../runtime/runtime.js';
import { hasInterceptors } from '../core/enhancer.js';
import { enhancersOf, metadata, NestKey } from '../core/metadata.js';
import { parametersOf, Source, takesResponse } from '../core/parameters.js';
import type { CacheRegistry } from '../core/registry.js';
import type { Aspect, Handler, MethodInfo } from '../core/types.js';

/** What the key holds anyway, or leaves out by design. */
const COVERED = [Source.request, Source.response, Source.query, Source.param, Source.host];

/** Whether the handler sends its response itself, so that what it returns is not the body. */
export function ownsResponse(prototype: object, name: string | symbol): boolean {
  const type = prototype.constructor;
  if (metadata(NestKey.sse, Reflect.get(prototype, name) as object)) return true;
  return !metadata(NestKey.passthrough, type, name) && takesResponse(type, name);
}

/** Warns of a route that answers by itself, under a decorator that writes only when the method has ended. */
export function warnOfEarlyAnswer(
  method: MethodInfo,
  { decorator }: Aspect,
  { log }: Runtime,
): void {
  if (method.role === 'route' && ownsResponse(method.prototype, method.name))
    log.warnOnce(
      `${method.label} sends its own response, so a client can have it before @${decorator} has written to the cache. ` +
        'Return the result, or put the decorator on a service method that the handler awaits.',
    );
}

/**
 * What a handler takes from the request besides the URL, for an interceptor, which cannot see its
 * arguments. Undefined if it takes something that cannot be read here.
 */
export async function inputsOf(
  context: ExecutionContext,
  name: string,
): Promise<unknown[] | undefined> {
  const request = context.getArgByIndex<{
    headers: Record<string, unknown>;
    body?: unknown;
    ip?: string;
  }>(0);
  const inputs: unknown[] = [];
  for (const { source, data, factory } of parametersOf(context.getClass(), name)) {
    if (factory) inputs.push(await factory(data, context));
    else if (source === Source.headers)
      inputs.push(typeof data === 'string' ? request.headers[data.toLowerCase()] : request.headers);
    else if (source === Source.body) inputs.push(request.body);
    else if (source === Source.ip) inputs.push(request.ip);
    else if (!COVERED.includes(source)) return undefined;
  }
  return inputs;
}

/** Whether the result of this aspect is the body, with no code of the app's after it. */
export function isSentAsItIs(handler: Handler, own: Aspect, registry: CacheRegistry): boolean {
  const { type, name, aspects } = handler;
  const method = Reflect.get(type.prototype as object, name) as object;
  if (!/^(Express|Fastify)Adapter$/.test(registry.adapters.httpAdapter.constructor.name))
    return false;
  if (metadata(NestKey.render, method) || metadata(NestKey.redirect, method)) return false;
  // One of ours counts too: it stands on a method that serves several transports.
  if (hasInterceptors(handler, registry) || enhancersOf(NestKey.interceptors, method).length > 0)
    return false;
  return aspects.slice(0, aspects.indexOf(own)).every(({ needs }) => needs !== 'value');
}
