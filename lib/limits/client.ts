import { digest } from '../support/ids.js';

/** Who a client is. Objects that know their own text, such as an ObjectId, work too. */
export type ClientId = string | number | bigint | string[];

const READABLE = /^[\w.@:+-]{1,64}$/;

/** The id as text. Undefined if it is none: numbers, header lists and ObjectIds are. */
export function textOfId(id: unknown): string | undefined {
  if (typeof id === 'string') return id;
  if (Array.isArray(id)) return JSON.stringify(id);
  if (typeof id === 'number' || typeof id === 'bigint') return String(id);
  const text: unknown =
    typeof id === 'object' && (id as { toString?: () => unknown } | null)?.toString?.();
  return typeof text === 'string' && !text.startsWith('[object ') ? text : undefined;
}

/** The part of a key that stands for an id. No id can pass for an address, or for another id. */
export function nameOfId(text: string): string {
  return READABLE.test(text) ? `id:${text}` : `id#${digest(JSON.stringify(text))}`;
}
