import { inspect } from 'node:util';
import { HybridCacheError } from 'nestjs-hybrid-cache';

export function print(label: string, ...values: unknown[]): void {
  const options = { depth: null, breakLength: Infinity, compact: true, sorted: true };
  console.log(`${label}: ${values.map((value) => inspect(value, options)).join(' ')}`);
}

/** Only what the release has, because a later version is free to add fields. */
export function pick<T extends object>(from: T | undefined, ...names: (keyof T)[]): unknown {
  return from && Object.fromEntries(names.map((name) => [name, from[name]]));
}

/** The result, or what is stable about the error: its message is not. */
export async function outcome(call: () => unknown): Promise<unknown> {
  try {
    return await call();
  } catch (error) {
    if (error instanceof HybridCacheError) return `${error.name} ${error.code}`;
    return error instanceof Error ? error.name : error;
  }
}
