import { builtinName } from '../../values/builtins.js';

/** The abort signals among a call's arguments. They are one caller's, and a load is shared. */
export interface CallSignals {
  /** Aborts when one of them, or `other`, does. */
  any(other: AbortSignal | undefined): AbortSignal;
  /** Puts this one in their places. The caller's own objects are not changed. */
  replace(signal: AbortSignal): void;
}

/** Looks at each argument, and at the `signal` of one that is an object of options. */
export function signalsIn(args: unknown[]): CallSignals | undefined {
  const signalOf = (arg: unknown): unknown => (isPlain(arg) ? arg.signal : arg);
  const found = args.map(signalOf).filter((signal) => signal instanceof AbortSignal);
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

function isPlain(value: unknown): value is { signal?: unknown } {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Reflect.getPrototypeOf(value);
  return prototype === null || builtinName(value, prototype) === 'Object';
}
