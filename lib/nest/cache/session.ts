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
  const restores = isNew
    ? ['session', 'sessionID'].map((name) => onRead(request, name, () => (wasRead = true)))
    : [];
  return () => {
    for (const restore of restores) restore();
    return (
      wasRead || stateOf().some((part, index) => part !== before[index] || part === UNREADABLE)
    );
  };
}

/** Returns a function that makes the property a plain one again. */
function onRead(target: object, name: string, listener: () => unknown): () => void {
  const descriptor = Object.getOwnPropertyDescriptor(target, name);
  if (!descriptor?.configurable || !('value' in descriptor)) return ignore;
  const get = (): unknown => (listener(), descriptor.value);
  const set = (value: unknown): void => void (descriptor.value = value);
  Object.defineProperty(target, name, { configurable: true, get, set });
  return () => {
    // Destroying a session deletes the property.
    if (Object.getOwnPropertyDescriptor(target, name)?.get === get)
      Object.defineProperty(target, name, descriptor);
  };
}
