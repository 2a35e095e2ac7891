import { setHeader, whenSent, type HttpResponse } from '../core/response.js';
import type { Handler, HandlerContext } from '../core/types.js';

/** What a handler's earlier responses have named in `Vary` only after it had returned. */
const learned = new WeakMap<Handler, readonly string[]>();
const watched = new WeakSet<Handler>();
const NONE: readonly string[] = [];
const MAX_LEARNED = 32;

function namesIn(response: HttpResponse): readonly string[] {
  const header = response.getHeader('vary') as string | string[] | undefined;
  if (header === undefined) return NONE;
  const names = String(header)
    .toLowerCase()
    .split(',')
    .map((name) => name.trim());
  // Compression comes after the cache.
  return names.filter((name) => name !== '' && name !== 'accept-encoding');
}

/** The request headers that the response is known to depend on, in lower case. It may hold `*`. */
export function varyOf({ response, handler }: HandlerContext): readonly string[] {
  const earlier = learned.get(handler);
  const names = namesIn(response!);
  return earlier ? [...new Set([...names, ...earlier])] : names;
}

/** Call it when the response has gone. True if it named a header that is not among `known`. */
export function learnVary(context: HandlerContext, known: readonly string[]): boolean {
  // Express words the body of a redirect by `Accept`, each time anew.
  const names = context.response!.getHeader('location') === undefined ? varyOf(context) : NONE;
  if (names.every((name) => known.includes(name))) return false;
  learned.set(context.handler, names.length > MAX_LEARNED ? ['*'] : names);
  return true;
}

/** Learns from a handler's first hit too: another node may have stored the entry. */
export function watchFirstVary(context: HandlerContext): void {
  if (watched.has(context.handler)) return;
  watched.add(context.handler);
  const known = varyOf(context);
  void whenSent(context.response!).then(() => learnVary(context, known));
}

export function addVary(response: HttpResponse, names: readonly string[]): void {
  const present = (response.getHeader('vary') as string | string[] | undefined) ?? [];
  const listed = namesIn(response);
  const added = names.filter((name) => !listed.includes(name.toLowerCase()));
  setHeader(response, 'Vary', [...new Set([present, added].flat())].join(', '));
}
