import type { ExecutionContext } from '@nestjs/common';
import { metadata, NestKey } from './metadata.js';

/** What one of Nest's parameter decorators has recorded. */
export interface Parameter {
  readonly index: number;
  /** One of `Source`, or NaN for a custom decorator. */
  readonly source: number;
  readonly data?: unknown;
  readonly factory?: (data: unknown, context: ExecutionContext) => unknown;
}

/** Nest's `RouteParamtypes`. A message's payload has the number of the body. */
export const Source = {
  request: 0,
  response: 1,
  next: 2,
  body: 3,
  query: 4,
  param: 5,
  headers: 6,
  /** A message's `@Ctx()`. */
  context: 6,
  host: 10,
  ip: 11,
};

type Recorded = Record<string, Omit<Parameter, 'source'> & { isAdded?: true; pipes?: unknown[] }>;

function declaredBy(type: object, name: string | symbol): [string, Recorded[string]][] {
  return Object.entries(metadata<Recorded>(NestKey.parameters, type, name) ?? {}).filter(
    ([, { isAdded }]) => !isAdded,
  );
}

/** The parameters that the user has declared. */
export function parametersOf(type: object, name: string | symbol): Parameter[] {
  return declaredBy(type, name).map(([key, parameter]) => ({
    ...parameter,
    source: Number(key.split(':')[0]),
  }));
}

/** Has Nest pass more arguments, from `index` on: each from a `Source`, or from a function. */
export function addParameters(
  type: object,
  name: string | symbol,
  index: number,
  sources: readonly (number | NonNullable<Parameter['factory']>)[],
): void {
  const recorded: Recorded = Object.fromEntries(declaredBy(type, name));
  for (const source of sources) {
    const isCustom = typeof source === 'function';
    const key = `${isCustom ? `HybridCache${NestKey.customParameter}` : source}:${index}`;
    recorded[key] = {
      index: index++,
      pipes: [],
      isAdded: true,
      ...(isCustom && { factory: source }),
    };
  }
  Reflect.defineMetadata(NestKey.parameters, recorded, type, name);
}

export function takesResponse(type: object, name: string | symbol): boolean {
  return parametersOf(type, name).some(
    ({ source }) => source === Source.response || source === Source.next,
  );
}
