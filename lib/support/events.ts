import { toChoice, toFunction } from './checks.js';
import { messageOf } from './errors.js';
import type { CacheEvent, CacheEventType, EventFields } from './event-types.js';
import type { Log } from './log.js';
import { givenName, tenantOf } from './tenant-names.js';

type Emitters = { [T in CacheEventType]: ((fields: EventFields[T]) => void) | undefined };
type Listener = (event: CacheEvent) => unknown;

function silence(): Emitters {
  const none = undefined;
  // prettier-ignore
  return {
    hit: none, miss: none, l2Hit: none, l2Miss: none, l2Error: none, set: none, delete: none,
    expire: none, clear: none, tagInvalidated: none, evict: none, sweep: none, factoryStart: none,
    factorySuccess: none, factoryError: none, fillRejected: none, failSafe: none,
    softTimeout: none, hardTimeout: none, lockTimeout: none, refreshStart: none, refreshEnd: none,
    noticeSent: none, noticeReceived: none, backplaneError: none, breaker: none, recovered: none,
    replayAbandoned: none, serializationError: none, rateLimited: none, lockAcquired: none,
    lockLost: none, prefixDeleted: none, touch: none, mismatch: none, untracked: none,
  };
}

export const EVENT_TYPES = Object.keys(silence()) as CacheEventType[];

/** Limits and locks are not split by tenant, so their keys are as the user wrote them. */
const NOT_OF_ENTRIES: readonly CacheEventType[] = ['rateLimited', 'lockAcquired', 'lockLost'];

/** Turns a stored key or tag back into the user's own, with its tenant beside it. */
function showTenant(event: { key?: string; tag?: string; prefix?: string; tenant?: string }): void {
  const field = event.key !== undefined ? 'key' : event.tag !== undefined ? 'tag' : 'prefix';
  const stored = event[field];
  if (stored === undefined) return;
  event[field] = givenName(stored);
  const tenant = tenantOf(stored);
  if (tenant !== undefined) event.tenant = tenant;
}

export class Events {
  /** A type has an emitter only while it has listeners, so `emit.hit?.({…})` builds nothing. */
  readonly emit: Emitters = silence();
  private readonly listeners = new Map<CacheEventType, readonly { call: Listener }[]>();

  constructor(
    private readonly cache: string,
    private readonly log: Log,
  ) {}

  on<T extends CacheEventType>(type: T, listener: (event: CacheEvent<T>) => unknown): () => void {
    toChoice(type, 'type', EVENT_TYPES);
    const added = { call: toFunction(listener, 'listener') as unknown as Listener };
    const current = (): readonly { call: Listener }[] => this.listeners.get(type) ?? [];
    this.assign(type, [...current(), added]);
    return () =>
      this.assign(
        type,
        current().filter((other) => other !== added),
      );
  }

  private assign(type: CacheEventType, listeners: readonly { call: Listener }[]): void {
    const report = (error: unknown): void =>
      this.log.error(`a "${type}" listener threw: ${messageOf(error)}`);
    const isOfEntries = !NOT_OF_ENTRIES.includes(type);
    const emit = (fields: object): void => {
      const event = { type, cache: this.cache, ...fields } as CacheEvent;
      if (isOfEntries) showTenant(event);
      for (const { call } of listeners) {
        try {
          const result = call(event);
          if (result instanceof Promise) result.catch(report);
        } catch (error) {
          report(error);
        }
      }
    };
    this.listeners.set(type, listeners);
    this.emit[type] = listeners.length > 0 ? emit : undefined;
  }
}
