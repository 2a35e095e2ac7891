import type { Rendering } from '../../cache/entry/entry.js';
import type { Renderer } from '../../cache/read/l1-hits.js';
import { hasMethods } from '../../support/checks.js';
import { copyFrom, isKind, type Snapshot } from '../../values/snapshot/kind.js';
import { Shared } from '../../values/snapshot/kinds.js';
import { sizeOfText } from '../../values/strings.js';
import { looksLikeEmissions } from '../core/methods/observables.js';
import { setHeader, type HttpResponse } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';
import { etagOfBody } from './etag.js';

// A hit on a route would copy the value, and the platform would then serialize and hash it. Where
// nothing could see the object on its way, the text and its ETag are made once for each entry.

type EtagFunction = (body: Buffer) => string | undefined;

interface ExpressRequest {
  app?: { settings?: Record<string, unknown>; response?: object };
}

const JSON_TYPE = 'application/json; charset=utf-8';

interface JsonBody extends Rendering {
  readonly text: string;
  readonly etag: string | undefined;
  readonly renderer: JsonRenderer;
}

const NO_BODY: Rendering = { size: 0 };

/** Makes the bodies that one platform's settings would give. */
export class JsonRenderer implements Renderer<JsonBody> {
  constructor(private readonly etagOf: EtagFunction | undefined) {}

  owns(rendering: Rendering): rendering is JsonBody {
    return (rendering as Partial<JsonBody>).renderer === this;
  }

  render(snapshot: Snapshot): Rendering {
    const value = copyFrom(snapshot);
    if (!isJsonBody(value) || snapshot.some(mayChangeItsJson)) return NO_BODY;
    try {
      const text = JSON.stringify(value);
      const etag = this.etagOf?.(Buffer.from(text));
      const body: JsonBody = { text, etag, renderer: this, size: 200 + sizeOfText(text) };
      return body;
    } catch {
      // The platform is to meet that error itself.
      return NO_BODY;
    }
  }
}

/** Sets the headers that go with the body, and gives what the handler is to return. */
export function sendBody({ text, etag }: JsonBody, response: HttpResponse): string {
  setHeader(response, 'Content-Type', JSON_TYPE);
  if (etag !== undefined && response.getHeader('etag') === undefined)
    setHeader(response, 'ETag', etag);
  return text;
}

/** Whether both platforms send it through `JSON.stringify`, and as an object or an array. */
export function isJsonBody(value: unknown): value is object {
  if (typeof value !== 'object' || value === null || looksLikeEmissions(value)) return false;
  return !ArrayBuffer.isView(value) && !(value instanceof Error) && !(value instanceof Date);
}

/** A class's own `toJSON` may look at the time or the caller. Those of numbers, dates and ids do not. */
function mayChangeItsJson(slot: unknown): boolean {
  const prototype =
    isKind(slot) && (slot instanceof Shared ? slot.inner : slot).type?.type.prototype;
  if (!hasMethods(prototype, 'toJSON')) return false;
  return !['toFixed', 'toHexString', 'toISO', 'toISOString', 'withCalendar'].some((name) =>
    hasMethods(prototype, name),
  );
}

const FASTIFY = new JsonRenderer(etagOfBody);
const WITHOUT_ETAG = new JsonRenderer(undefined);
const byEtagFunction = new WeakMap<EtagFunction, JsonRenderer>();

/** Undefined unless the platform would send this request's result as its plain JSON. */
export function rendererFor({ request, response }: HandlerContext): JsonRenderer | undefined {
  if (response!.getHeader('content-type') !== undefined) return undefined;
  if (response!.raw) return isPlainOnFastify(request as object, response!) ? FASTIFY : undefined;
  const { settings, response: ofApp } = (request as ExpressRequest).app ?? {};
  if (
    !settings ||
    !ofApp ||
    settings['json replacer'] ||
    settings['json spaces'] ||
    settings['json escape']
  )
    return undefined;
  if (Object.hasOwn(response!, 'json') || Object.hasOwn(ofApp, 'json')) return undefined;
  const etagOf = settings['etag fn'] as EtagFunction | undefined;
  if (!etagOf) return WITHOUT_ETAG;
  let renderer = byEtagFunction.get(etagOf);
  if (!renderer) byEtagFunction.set(etagOf, (renderer = new JsonRenderer(etagOf)));
  return renderer;
}

/** Fastify keeps these under symbols that it does not export. */
const symbols = new Map<string, symbol | undefined>();

function under(holder: object, description: string): unknown {
  if (!symbols.get(description))
    symbols.set(
      description,
      Object.getOwnPropertySymbols(holder).find((symbol) => symbol.description === description),
    );
  const symbol = symbols.get(description);
  return symbol && Reflect.get(holder, symbol);
}

/** What cannot be found counts as in use. */
function isPlainOnFastify(request: object, reply: object): boolean {
  const route = under(request, 'fastify.context') as
    { preSerialization?: unknown; schema?: { response?: unknown } } | undefined;
  if (route?.preSerialization !== null || route.schema?.response !== undefined) return false;
  const hasNone = (holder: object, description: string): boolean =>
    !under(holder, description) && symbols.get(description) !== undefined;
  return (
    hasNone(reply, 'fastify.reply.serializer') &&
    hasNone(route, 'fastify.replySerializerDefault') &&
    !Object.hasOwn(reply, 'send')
  );
}
