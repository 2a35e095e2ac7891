import { setHeader, type HeaderValue, type HttpResponse } from '../core/response.js';

/** A result together with the headers that its handler set. */
interface PackedResponse {
  headers: [name: string, value: HeaderValue][];
  body: unknown;
}

/** Sets the stored headers again, and gives the result. */
export function unpackResponse(packed: unknown, response: HttpResponse | undefined): unknown {
  const { headers, body } = packed as PackedResponse;
  if (response) for (const [name, value] of headers) setHeader(response, name, value);
  return body;
}

/**
 * Notes what a handler sets the named headers to. Once the request has had a stale answer, they are
 * kept from the response, which has gone, and it sees their `initial` values instead of that answer's.
 * The function that it returns ends this, and gives the notes.
 */
export function recordHeaders(
  response: HttpResponse,
  names: readonly string[],
  initial: readonly unknown[],
  isAnswered: () => boolean,
): () => PackedResponse['headers'] {
  if (names.length === 0) return () => [];
  const noted = new Map<string, HeaderValue>();
  // Express's ways to set a header all end in `setHeader`, and Fastify's in `header`.
  const setter = response.raw ? 'header' : 'setHeader';
  const original = Reflect.get(response, setter) as (name: string, value: HeaderValue) => unknown;
  const before = names.map((name) => response.getHeader(name));
  let isRecording = true;
  Reflect.set(response, setter, (name: string, value: HeaderValue) => {
    if (!isRecording || !names.includes(name.toLowerCase()))
      return original.call(response, name, value);
    noted.set(name.toLowerCase(), value);
    return isAnswered() ? response : original.call(response, name, value);
  });
  const getHeader = response.getHeader.bind(response);
  Reflect.set(response, 'getHeader', (name: string) => {
    const index = isRecording && isAnswered() ? names.indexOf(name.toLowerCase()) : -1;
    return index < 0 ? getHeader(name) : (noted.get(names[index]) ?? initial[index]);
  });
  return () => {
    isRecording = false;
    for (const [index, name] of names.entries()) {
      const value = response.getHeader(name) as HeaderValue | undefined;
      if (!isAnswered() && value !== undefined && value !== before[index]) noted.set(name, value);
    }
    return [...noted];
  };
}
