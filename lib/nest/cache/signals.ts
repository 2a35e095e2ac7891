import { hasMethods } from '../../support/checks.js';
import { builtinName, type Fields } from '../../values/builtins.js';
import { Bypass } from './bypass.js';

// The abort signals among a call's arguments are one caller's, and a load is shared.

const SEARCH_DEPTH = 4;
const MAX_VALUES = 2000;

/** Those that are an argument, or the `signal` of one that is an object of options. Throws `Bypass` if one lies elsewhere. */
export function signalsIn(args: unknown[]): AbortSignal[] {
  const found = args.map(signalOf).filter((signal) => signal instanceof AbortSignal);
  if (countSignals(args) > found.length) throw new Bypass('signal');
  return found;
}

/**
 * The arguments with this signal in the places of theirs. An object of options is copied for that, and
 * the function carries what has been written to such a copy back to the caller's object.
 */
export function withSignal(
  given: unknown[],
  signal: AbortSignal,
): [args: unknown[], writeBack: () => void] {
  const args = given.map((arg) =>
    !(signalOf(arg) instanceof AbortSignal) ? arg : isPlain(arg) ? { ...arg, signal } : signal,
  );
  const copies = args.flatMap((copy, at) =>
    copy !== given[at] && isPlain(copy) ? [[given[at], copy, { ...copy }] as Fields[]] : [],
  );
  const writeBack = (): void => {
    for (const [own, copy, before] of copies)
      for (const name of Object.keys({ ...before, ...copy })) {
        if (!(name in copy)) Reflect.deleteProperty(own, name);
        else if (!Object.is(copy[name], before[name])) Reflect.set(own, name, copy[name]);
      }
  };
  return [args, writeBack];
}

const signalOf = (arg: unknown): unknown => (isPlain(arg) ? arg.signal : arg);

/** It runs no getter, and does not look into requests, streams or bytes. Of a large argument it sees the top. */
function countSignals(args: unknown[]): number {
  let [count, room, level] = [0, MAX_VALUES, args];
  for (let depth = SEARCH_DEPTH; depth > 0; depth--) {
    const next: unknown[] = [];
    for (const value of level) {
      if (value instanceof AbortSignal) count++;
      if (typeof value !== 'object' || value === null || depth === 1 || room <= 0) continue;
      if (ArrayBuffer.isView(value) || hasMethods(value, 'emit') || 'raw' in value) continue;
      const names = Array.isArray(value) ? value.keys() : Object.getOwnPropertyNames(value);
      for (const name of names) {
        if (room-- <= 0) break;
        next.push(Reflect.getOwnPropertyDescriptor(value, name)?.value);
      }
    }
    level = next;
  }
  return count;
}

function isPlain(value: unknown): value is { signal?: unknown } {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Reflect.getPrototypeOf(value);
  return prototype === null || builtinName(value, prototype) === 'Object';
}
