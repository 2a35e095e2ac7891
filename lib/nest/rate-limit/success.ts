import { metadata, NestKey } from '../core/metadata.js';
import { isSent, whenSent, type HttpResponse } from '../core/response.js';
import type { HandlerContext } from '../core/types.js';

// What `count: 'failures'` takes for a success. In doubt a call stays counted, since the limit
// usually guards a password.

export type GiveBack = () => Promise<void>;

/** By call: the counts that are still to be given back. */
const owed = new WeakMap<object, Set<GiveBack>>();

/** Notes a count of the call's. The function that it returns gives that back, once at most. */
export function oweTo(call: object, giveBack: GiveBack): GiveBack {
  const all = owed.get(call) ?? new Set();
  const once: GiveBack = async () => (all.delete(once) ? giveBack() : undefined);
  owed.set(call, all.add(once));
  return once;
}

/** For a call that another rule has refused: its method never ran, so it has not failed. */
export function giveBackAll(call: object): Promise<unknown> | undefined {
  const all = owed.get(call);
  return all && Promise.all([...all].map((giveBack) => giveBack()));
}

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
