import { metadata, NestKey } from '../core/metadata.js';
import { isSent, whenSent, type HttpResponse } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';

// What `count: 'failures'` takes for a success. In doubt a call stays counted, since the limit
// usually guards a password.

export type GiveBack = () => Promise<void>;

/** For a handler that has returned. On a route it may still have set an error's status, or be about to. */
export function afterReturn(
  context: HandlerContext | undefined,
  giveBack: GiveBack,
): Promise<void> | undefined {
  if (!context?.response) return giveBack();
  const { response, handler } = context;
  const nestReplies = Boolean(metadata(NestKey.passthrough, handler.type, handler.name));
  if (nestReplies) return response.statusCode < 400 ? giveBack() : undefined;
  afterResponse(response, giveBack);
  return undefined;
}

/** A client that hangs up leaves a response with the status 200, which was never sent. */
export function afterResponse(response: HttpResponse, giveBack: GiveBack): void {
  void whenSent(response).then(() =>
    isSent(response) && response.statusCode < 400 ? giveBack() : undefined,
  );
}
