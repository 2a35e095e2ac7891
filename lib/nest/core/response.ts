import type { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type { ArgumentsHost } from '@nestjs/common';
import { ignore } from '../../support/errors.js';

export type HeaderValue = string | number | string[];

/** What Express's response and Fastify's reply have in common. */
export interface HttpResponse {
  statusCode: number;
  /** Express. */
  headersSent?: boolean;
  setHeader?(name: string, value: HeaderValue): unknown;
  /** Fastify. */
  raw?: { headersSent: boolean; getHeaders(): object };
  header(name: string, value: HeaderValue): unknown;
  getHeader(name: string): unknown;
  getHeaders(): Record<string, unknown>;
}

/** Other libraries' handlers go by the type 'http' too, unless they name one of their own. */
export function isHttp(host: ArgumentsHost): boolean {
  return (
    host.getType() === 'http' &&
    typeof host.getArgByIndex<Partial<HttpResponse> | undefined>(1)?.getHeader === 'function'
  );
}

export function isSent(response: HttpResponse): boolean {
  return (response.raw ?? response).headersSent === true;
}

/** One promise for each response, since Node warns of more than ten listeners. */
const sending = new WeakMap<object, Promise<void>>();

export function whenSent(response: HttpResponse): Promise<void> {
  const stream = (response.raw ?? response) as unknown as Writable;
  // `finished` never resolves for a response of Fastify's `inject` that has ended already.
  if (stream.writableEnded) return Promise.resolve();
  if (!sending.has(stream)) sending.set(stream, finished(stream).catch(ignore));
  return sending.get(stream)!;
}

/** Does nothing once the response has gone, as it has for a background refresh. */
export function setHeader(response: HttpResponse, name: string, value: HeaderValue): void {
  if (!isSent(response)) setUnsentHeader(response, name, value);
}

/** Sets a header on a response that is known not to have been sent. */
export function setUnsentHeader(response: HttpResponse, name: string, value: HeaderValue): void {
  if (response.setHeader) response.setHeader(name, value);
  else response.header(name, value);
}

const OWN_HEADER = /^(x-)?ratelimit|^(x-cache|cache-status)$/;

/** Changes when a handler sets a status, a cookie, or a header that is not among `except`. */
export function fingerprintOf(response: HttpResponse, except: readonly string[]): string {
  const headers = Object.entries(response.getHeaders()).filter(
    ([name]) => !OWN_HEADER.test(name) && !except.includes(name),
  );
  // @fastify/cookie keeps cookies in a Map under a symbol until the reply is sent.
  const cookies = Object.getOwnPropertySymbols(response)
    .filter(({ description }) => /cookies$/i.test(description ?? ''))
    .map((symbol) => (Reflect.get(response, symbol) as { size?: number } | null)?.size);
  return JSON.stringify([response.statusCode, headers, cookies]);
}
