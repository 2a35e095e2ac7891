import ms from 'ms';
import { BoundedMap } from './bounded-map.js';
import { invalid } from './checks.js';

/** Milliseconds, or text such as `'500ms'`, `'30s'`, `'1.5h'`, `'5 min'` or `'7d'`. */
export type Duration = number | string;

/** A program has few distinct durations, and passes them on every call. */
const parsed = new BoundedMap<string, number>(500);

export function isDuration(text: string): boolean {
  return (parsed.get(text) ?? parse(text)) !== undefined;
}

/** Reads a duration of zero or more, `Infinity` included. */
export function toMilliseconds(value: unknown, name: string): number {
  const duration = typeof value === 'string' ? (parsed.get(value) ?? parse(value)) : value;
  if (typeof duration !== 'number' || !(duration >= 0)) {
    throw invalid(name, "a duration: milliseconds, or text such as '30s' or '5 min'", value);
  }
  return duration;
}

/** Reads a duration above zero, `Infinity` included. */
export function toTimeout(value: unknown, name: string): number {
  const duration = toMilliseconds(value, name);
  if (duration === 0) throw invalid(name, 'a duration above zero', value);
  return duration;
}

/** Reads a finite duration above zero, in whole milliseconds. */
export function toPeriod(value: unknown, name: string): number {
  const duration = Math.ceil(toTimeout(value, name));
  if (!Number.isSafeInteger(duration)) throw invalid(name, 'a finite duration', value);
  return duration;
}

function parse(text: string): number | undefined {
  const trimmed = text.trim();
  if (trimmed === '') return undefined;
  const duration = trimmed === 'Infinity' ? Infinity : ms(trimmed as ms.StringValue);
  parsed.set(text, duration);
  return duration;
}
