import type { ExecutionContext } from '@nestjs/common';
import { metadata, NestKey } from '../core/metadata.js';

interface Parameter {
  data?: unknown;
  factory?: (data: unknown, context: ExecutionContext) => unknown;
}

/** Nest's `RouteParamtypes`. */
const Source = {
  request: 0,
  response: 1,
  next: 2,
  body: 3,
  query: 4,
  param: 5,
  headers: 6,
  host: 10,
  ip: 11,
};
/** What the key holds anyway, or leaves out by design. */
const COVERED = [Source.request, Source.response, Source.query, Source.param, Source.host];

function parametersOf(type: object, name: string | symbol): [source: number, Parameter][] {
  const parameters = metadata<Record<string, Parameter>>(NestKey.parameters, type, name) ?? {};
  return Object.entries(parameters).map(([key, parameter]) => [
    Number(key.split(':')[0]),
    parameter,
  ]);
}

/** Whether the handler sends its response itself, so that what it returns is not the body. */
export function ownsResponse(prototype: object, name: string | symbol): boolean {
  const type = prototype.constructor;
  if (metadata(NestKey.sse, Reflect.get(prototype, name) as object)) return true;
  if (metadata(NestKey.passthrough, type, name)) return false;
  return parametersOf(type, name).some(
    ([source]) => source === Source.response || source === Source.next,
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
  for (const [source, { data, factory }] of parametersOf(context.getClass(), name)) {
    if (factory) inputs.push(await factory(data, context));
    else if (source === Source.headers)
      inputs.push(typeof data === 'string' ? request.headers[data.toLowerCase()] : request.headers);
    else if (source === Source.body) inputs.push(request.body);
    else if (source === Source.ip) inputs.push(request.ip);
    else if (!COVERED.includes(source)) return undefined;
  }
  return inputs;
}
