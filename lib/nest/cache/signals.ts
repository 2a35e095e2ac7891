import { hasMethods } from '../../support/checks.js';
import { builtinName } from '../../values/builtins.js';

/** The abort signals among a call's arguments. They are one caller's, and a load is shared. */
export interface CallSignals {
  /** Aborts when one of them, or `other`, does. */
  any(other: AbortSignal | undefined): AbortSignal;
  /** Puts this one in their places. The caller's own objects are not changed. */
  replace(signal: AbortSignal): void;
}

/** A signal lies where it cannot be replaced, so the call must not share its load. */
export const OUT_OF_REACH = Symbol('out of reach');
const SEARCH_DEPTH = 3;

/** Finds those that are an argument, or the `signal` of one that is an object of options. */
export function signalsIn(args: unknown[]): CallSignals | typeof OUT_OF_REACH | undefined {
  const signalOf = (arg: unknown): unknown => (isPlain(arg) ? arg.signal : arg);
  const found = args.map(signalOf).filter((signal) => signal instanceof AbortSignal);
  if (countSignals(args, SEARCH_DEPTH + 1) > found.length) return OUT_OF_REACH;
  if (found.length === 0) return undefined;
  return {
    any: (other) =>
      other || found.length > 1 ? AbortSignal.any(other ? [...found, other] : found) : found[0],
    replace(signal) {
      for (const [index, arg] of args.entries()) {
        if (signalOf(arg) instanceof AbortSignal)
          args[index] = isPlain(arg) ? { ...arg, signal } : signal;
      }
    },
  };
}

/** It runs no getter, and does not look into requests, streams or bytes. */
function countSignals(value: unknown, depth: number): number {
  if (value instanceof AbortSignal) return 1;
  if (typeof value !== 'object' || value === null || depth === 0) return 0;
  if (ArrayBuffer.isView(value) || hasMethods(value, 'emit') || 'raw' in value) return 0;
  const fields = Array.isArray(value)
    ? value
    : Object.values(Object.getOwnPropertyDescriptors(value)).map((field): unknown => field.value);
  return fields.reduce((count: number, field) => count + countSignals(field, depth - 1), 0);
}

function isPlain(value: unknown): value is { signal?: unknown } {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Reflect.getPrototypeOf(value);
  return prototype === null || builtinName(value, prototype) === 'Object';
}
