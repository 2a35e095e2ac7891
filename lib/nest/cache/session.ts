import { ignore } from '../../support/errors.js';

/** Where express-session, cookie-session and Fastify's two plugins keep a session. */
export interface SessionHolder {
  session?: { id?: unknown; sessionId?: unknown; changed?: unknown } | null;
  sessionID?: unknown;
  headers?: Record<string, unknown>;
}

export const UNREADABLE = Symbol('unreadable');

/** What the app has put in the session, as text. Undefined if that is nothing. */
export function sessionDataOf({ session }: SessionHolder): string | undefined | typeof UNREADABLE {
  if (!session) return undefined;
  try {
    // The cookie's expiry moves with each request.
    const text = JSON.stringify({ ...session, cookie: undefined });
    return text === '{}' ? undefined : text;
  } catch {
    return UNREADABLE;
  }
}

function idOf({ sessionID, session }: SessionHolder): unknown {
  return sessionID ?? session?.sessionId;
}

/**
 * Watches a request's session while its handler runs. The function that it returns ends the watch,
 * and says whether the result belongs to this session alone: the handler has changed it, or has
 * looked at one that was made for this very request and that no cookie in the key stands for.
 */
export function watchSession(request: SessionHolder, args: readonly unknown[]): () => boolean {
  if (!request.session) return () => false;
  const stateOf = (): unknown[] => [
    idOf(request),
    sessionDataOf(request),
    request.session?.changed,
  ];
  const before = stateOf();
  const [id] = before;
  const isNew = typeof id === 'string' && !String(request.headers?.cookie).includes(id);
  let wasRead = isNew && args.includes(request.session);
  const stopListening = isNew ? onRead(request, () => (wasRead = true)) : ignore;
  return () => {
    stopListening();
    return (
      wasRead || stateOf().some((part, index) => part !== before[index] || part === UNREADABLE)
    );
  };
}

const listeners = new WeakMap<object, Set<() => unknown>>();

/** The resolvers of one request watch side by side. Returns a function that stops listening. */
function onRead(request: object, listener: () => unknown): () => unknown {
  let all = listeners.get(request);
  if (!all) {
    const created = (all = new Set());
    listeners.set(request, created);
    for (const name of ['session', 'sessionID']) {
      const descriptor = Object.getOwnPropertyDescriptor(request, name);
      if (!descriptor?.configurable || !('value' in descriptor)) continue;
      const get = (): unknown => (created.forEach((call) => call()), descriptor.value);
      Object.defineProperty(request, name, {
        configurable: true,
        get,
        set(value) {
          descriptor.value = value;
        },
      });
    }
  }
  all.add(listener);
  return () => all.delete(listener);
}
