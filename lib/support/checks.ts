import { inspect } from 'node:util';
import { ConfigurationError } from './errors.js';
import { adviceFor, type Accepts } from './spellings.js';

/** A URL, credentials before a host, or a connection string of keywords. */
const MAY_HOLD_PASSWORD = /:\/\/|:.*@|(password|pwd)\s*=/is;

/** The error for an option whose value is wrong. With `accepts`, it may advise another form of the value. */
export function invalid(
  name: string,
  expected: string,
  value: unknown,
  accepts: Accepts = () => false,
): ConfigurationError {
  const shown =
    typeof value === 'string' && MAY_HOLD_PASSWORD.test(value)
      ? 'text that looks like an address'
      : inspect(value, { depth: -1, maxStringLength: 60, breakLength: Infinity });
  return new ConfigurationError(
    `\`${name}\` must be ${expected}, but it is ${shown}.${adviceFor(value, accepts)}`,
  );
}

export function unknownOption(
  name: string,
  group: string,
  known: readonly string[],
): ConfigurationError {
  return new ConfigurationError(
    `Unknown option \`${name}\` in ${group}. The options are: ${known.join(', ')}.`,
  );
}

export function checkObject(value: unknown, name: string): void {
  if (!isObject(value) || Array.isArray(value)) throw invalid(name, 'an object', value);
}

/** Refuses anything but an object whose property names are all `known`. */
export function checkNames(options: unknown, known: readonly string[], group: string): void {
  checkObject(options, group);
  for (const name in options as object) {
    if (!known.includes(name)) throw unknownOption(name, group, known);
  }
}

const isBoolean: Accepts = (value) => typeof value === 'boolean';
const isDigits: Accepts = (value) => /^\d{4,}$/.test(String(value));

export function toBoolean(value: unknown, name: string): boolean {
  if (typeof value !== 'boolean') throw invalid(name, 'true or false', value, isBoolean);
  return value;
}

/** A whole number. Digits in a string, as from an environment variable, are read too. */
export function toInteger(value: unknown, name: string, least = 1): number {
  const number = typeof value === 'string' && value.trim() !== '' ? Number(value) : value;
  if (!Number.isSafeInteger(number) || (number as number) < least) {
    throw invalid(name, `a whole number of ${least} or more`, value, isDigits);
  }
  return number as number;
}

export function toChoice<T>(value: unknown, name: string, choices: readonly T[]): T {
  if (!choices.includes(value as T)) {
    const listed = choices.map((choice) => inspect(choice)).join(', ');
    throw invalid(name, `one of ${listed}`, value, (other) => choices.includes(other as T));
  }
  return value as T;
}

export function toFunction<T>(value: T, name: string): T {
  if (typeof value !== 'function') throw invalid(name, 'a function', value);
  return value;
}

export function toSignal(value: unknown, name: string): AbortSignal {
  if (!hasMethods(value, 'addEventListener', 'throwIfAborted')) {
    throw invalid(name, 'an AbortSignal', value);
  }
  return value as AbortSignal;
}

export function toText(value: unknown, name: string): string {
  if (typeof value !== 'string' || value === '' || !value.isWellFormed()) {
    throw invalid(name, 'a non-empty, well-formed string', value);
  }
  return value;
}

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** Whether `await` would wait for it, as for a promise or a query builder. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | undefined)?.then === 'function';
}

export function hasMethods(value: unknown, ...names: string[]): boolean {
  const object = Object(value) as Record<string, unknown>;
  return names.every((name) => typeof object[name] === 'function');
}

/** Checks a key or a tag. `what` names it in the error. */
export function checkKey(key: unknown, maxLength: number, what = 'key'): asserts key is string {
  // A lone surrogate becomes U+FFFD on the wire, where two different keys would then meet.
  const text = toText(key, what);
  if (text.length > maxLength) {
    throw new ConfigurationError(
      `The ${what} "${text.slice(0, 40)}…" has ${text.length} characters, over the limit of ` +
        `${maxLength}. Hash it, or raise \`limits.maxKeyLength\`.`,
    );
  }
  if (text.includes('[object Object]')) {
    throw new ConfigurationError(
      `The ${what} "${text}" was built from an object, so different objects would share it. ` +
        `Build the \`${what}\` from the object's fields.`,
    );
  }
}
