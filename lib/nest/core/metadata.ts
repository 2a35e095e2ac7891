/** What kind of caller a method has. */
export type Role = 'route' | 'resolver' | 'field' | 'gateway' | 'message' | 'job' | 'service';

/** The keys under which Nest's packages mark methods. Naming them spares an import of each. */
export const NestKey = {
  interceptors: '__interceptors__',
  guards: '__guards__',
  filters: '__exceptionFilters__',
  caughtErrors: '__filterCatchExceptions__',
  parameters: '__routeArguments__',
  customParameter: '__customRouteArgs__',
  passthrough: '__responsePassthrough__',
  sse: '__sse__',
  render: '__renderTemplate__',
  redirect: '__redirect__',
} as const;

const ROLE_MARKS: [string, Role][] = [
  ['graphql:resolve_property', 'field'],
  ['graphql:resolve_reference', 'field'],
  ['graphql:resolver_type', 'resolver'],
  ['websockets:message_mapping', 'gateway'],
  ['path', 'route'],
  ['microservices:pattern', 'message'],
  ['SCHEDULER_TYPE', 'job'],
  ['EVENT_LISTENER_METADATA', 'job'],
];

export const ASPECTS = Symbol('HybridCache aspects');
export const NO_CACHE = Symbol('NoCache');
export const SKIP_RATE_LIMIT = Symbol('SkipRateLimit');

export type AnyFunction = (this: unknown, ...args: unknown[]) => unknown;

export function metadata<T>(
  key: unknown,
  target: object,
  property?: string | symbol,
): T | undefined {
  return Reflect.getMetadata(key, target, property!) as T | undefined;
}

/** Whether it serves several transports, as a route that is a message handler too does. */
export function hasSeveralRoles(method: object): boolean {
  const marks = ROLE_MARKS.filter(
    ([key, role]) => isHandler(role) && metadata(key, method) !== undefined,
  );
  return new Set(marks.map(([, role]) => (role === 'field' ? 'resolver' : role))).size > 1;
}

export function roleOf(method: object): Role {
  return ROLE_MARKS.find(([key]) => metadata(key, method) !== undefined)?.[1] ?? 'service';
}

/** Whether a method with this role answers a client. */
export function isHandler(role: Role): boolean {
  return role !== 'service' && role !== 'job';
}

/** A class's methods, inherited ones too. */
export function methodsOf(prototype: object): Map<string | symbol, AnyFunction> {
  const methods = new Map<string | symbol, AnyFunction>();
  for (
    let from: object | null = prototype;
    from && from !== Object.prototype;
    from = Reflect.getPrototypeOf(from)
  ) {
    for (const name of Reflect.ownKeys(from)) {
      const value: unknown = Object.getOwnPropertyDescriptor(from, name)!.value;
      if (name !== 'constructor' && typeof value === 'function' && !methods.has(name)) {
        methods.set(name, value as AnyFunction);
      }
    }
  }
  return methods;
}

/** Those of them that answer a client. */
export function handlerMethodsOf(prototype: object): [string | symbol, AnyFunction][] {
  return [...methodsOf(prototype)].filter(([, method]) => isHandler(roleOf(method)));
}

/** Whether `@NoCache` or `@SkipRateLimit` stands on the method or its class. */
export function isMarked(mark: symbol, method: object, type: object): boolean {
  return Boolean(metadata(mark, method) ?? metadata(mark, type));
}

/** Makes `wrapper` pass for `original`. Otherwise routes and jobs declared below us would be lost. */
export function impersonate(wrapper: AnyFunction, original: AnyFunction): AnyFunction {
  Object.defineProperties(wrapper, {
    name: { value: original.name },
    length: { value: original.length },
  });
  for (const key of Reflect.getMetadataKeys(original) as unknown[]) {
    Reflect.defineMetadata(key, metadata(key, original), wrapper);
  }
  return wrapper;
}

/** The guards, interceptors or filters that these classes or methods list. */
export function enhancersOf(key: string, ...holders: object[]): object[] {
  return holders.flatMap((holder) => metadata<object[]>(key, holder) ?? []);
}

/** Adds one to them, once. */
export function addEnhancer(
  key: string,
  holder: object,
  enhancer: object,
  place: 'first' | 'last',
): void {
  const others = enhancersOf(key, holder).filter((other) => other !== enhancer);
  Reflect.defineMetadata(
    key,
    place === 'first' ? [enhancer, ...others] : [...others, enhancer],
    holder,
  );
}
