import type { Runtime } from '../../../runtime/runtime.js';
import { checkKey, invalid } from '../../../support/checks.js';
import { ConfigurationError, ignore } from '../../../support/errors.js';
import { MIDDLEWARE } from '../metadata.js';
import type { Invocation, MethodInfo, MethodMiddleware } from '../types.js';

const NO_MIDDLEWARE: readonly MethodMiddleware[] = [];

/**
 * The middleware of the method that instances of `prototype` have under this name. They are kept by
 * name, because another library's decorator may replace the function and drop its metadata.
 */
export function middlewareOf(
  prototype: object,
  name: string | symbol,
): readonly MethodMiddleware[] {
  let owner: object | null = prototype;
  while (owner && !Object.hasOwn(owner, name)) owner = Reflect.getPrototypeOf(owner);
  return (
    (owner &&
      (Reflect.getOwnMetadata(MIDDLEWARE, owner, name) as MethodMiddleware[] | undefined)) ??
    NO_MIDDLEWARE
  );
}

/** What `skip` says of the request. A promise would always pass for true. */
export function isSkipped(
  skip: ((request: never) => unknown) | undefined,
  request: unknown,
): boolean {
  const answer = skip?.(request as never);
  if (!(answer instanceof Promise)) return Boolean(answer);
  answer.catch(ignore);
  throw new ConfigurationError(
    '`skip` returned a promise. Make it synchronous, and do the waiting in a guard.',
  );
}

/** Puts the method's name in front of a `ConfigurationError` from `work`. */
export function labelErrors<T>(
  { label }: Pick<MethodInfo, 'label'>,
  decorator: string,
  work: () => T,
): T {
  try {
    return work();
  } catch (error) {
    if (!(error instanceof ConfigurationError) || error.message.startsWith(label)) throw error;
    throw new ConfigurationError(`${label} (@${decorator}): ${error.message}`);
  }
}

/** An option that is a value, or a function of the method's arguments. */
export function fromArguments(option: unknown, { self, args }: Invocation): unknown {
  return typeof option === 'function' ? option.apply(self, args) : option;
}

export function checkKeyOption(key: unknown, runtime: Runtime): void {
  if (typeof key === 'string') checkKey(key, runtime.maxKeyLength);
  else if (key !== undefined && typeof key !== 'function')
    throw invalid('key', 'a string or a function of the arguments', key);
}

/** Checks what a `key` option came to. */
export function checkedKey(
  key: unknown,
  { method }: Invocation,
  decorator: string,
  runtime: Runtime,
): string {
  return labelErrors(method, decorator, () => {
    checkKey(key, runtime.maxKeyLength);
    if (/\bundefined\b/.test(key)) {
      runtime.log.warnOnce(
        `${method.label}: a key has "undefined" in it, so different calls may share it. Check the \`key\` of @${decorator}.`,
      );
    }
    return key;
  });
}

/** Refuses options that only a request can give meaning to. */
export function refuseOptions(options: Record<string, unknown>, where: string): void {
  const name = Object.keys(options).find((option) => options[option] !== undefined);
  if (name)
    throw new ConfigurationError(
      `\`${name}\` needs a request, so it works only on ${where}. Use \`key\` to tell calls apart.`,
    );
}
