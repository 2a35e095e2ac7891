// What the name and the numbers of a counter or a hit log say. `parseRule` and `RateLimitService.hit` make the names.
import { unescape } from 'node:querystring';
import type { HitLog } from '../protocol/hit-log.js';
import { applyToWindow, usedOf, type WindowState } from '../protocol/window.js';
import { digest } from '../support/ids.js';

/** One client's count under one rule. */
export interface LimitInfo {
  /** Tells this count from all others, and is the same on every node. */
  id: string;
  /** The key that was counted. A decorator's ends in its client, such as `ip:203.0.113.9`. */
  key: string;
  /** The rule's name. */
  name: string | undefined;
  /** `'throttler'` for the throttler adapter. */
  algorithm: 'fixed-window' | 'sliding-window' | 'token-bucket' | 'throttler';
  /** Milliseconds, or a calendar unit such as `'day'`. Undefined for the throttler adapter. */
  window: number | string | undefined;
  /** The zone of a calendar window, in lower case. */
  timeZone: string | undefined;
  /** What is spent of the limit. For a token bucket, it is the tokens that were missing at the last call. */
  count: number;
  /** Whether `blockFor` is in force. A client that has only reached its limit is refused too. */
  blocked: boolean;
  blockedUntil: Date | undefined;
}

/** The options of `unblock`. */
export interface UnblockOptions {
  /** Only under the rules with this name. Default: under every rule. */
  name?: string;
  /** Only the count that `list` gave with this id. Default: all of the client's. */
  id?: string;
}

/** @internal */
export type LimitName = Omit<LimitInfo, 'count' | 'blocked' | 'blockedUntil'>;

const COUNTER = /^(?:([fst])([^:]+)|c(\w+)@([^:]*)):([^:]*):(.*)$/s;
const ALGORITHMS = { f: 'fixed-window', s: 'sliding-window', t: 'token-bucket' } as const;

/** Undefined for a name that no rule makes. @internal */
export function parseLimitName(stored: string): LimitName | undefined {
  const id = digest(stored).slice(0, 22);
  if (stored.startsWith('h:')) {
    const [name, key] = partsOfHitLog(stored.slice(2));
    return { id, key, name, algorithm: 'throttler', window: undefined, timeZone: undefined };
  }
  const parts = COUNTER.exec(stored);
  if (!parts) return undefined;
  const [, letter = 'f', length, unit, zone, name, key] = parts;
  return {
    id,
    key,
    name: unescape(name) || undefined,
    algorithm: ALGORITHMS[letter as keyof typeof ALGORITHMS],
    window: unit ?? Number(length),
    timeZone: zone && unescape(zone),
  };
}

/** A name that was too long is a digest, which then stands for the key. */
function partsOfHitLog(text: string): [name: string | undefined, key: string] {
  try {
    const [name, key] = JSON.parse(text) as unknown[];
    return [typeof name === 'string' ? name : undefined, String(key)];
  } catch {
    return [undefined, text];
  }
}

/** Undefined if the record neither counts nor blocks any more. @internal */
export function infoOf(
  name: LimitName,
  state: WindowState | HitLog,
  now: number,
): LimitInfo | undefined {
  const count = 'hits' in state ? hitsIn(state, now) : countIn(state, name, now);
  const blocked = now < state.blockedUntil;
  if (!(count > 0) && !blocked) return undefined;
  return {
    ...name,
    count,
    blocked,
    blockedUntil: blocked ? new Date(state.blockedUntil) : undefined,
  };
}

function hitsIn({ hits, blockedUntil }: HitLog, now: number): number {
  if (blockedUntil > 0 && blockedUntil <= now) return 0;
  return hits.reduce((sum, { until, count }) => sum + (until > now ? count : 0), 0);
}

function countIn(state: WindowState, { algorithm, window }: LimitName, now: number): number {
  // How fast a bucket refills depends on the limit, which is not stored.
  if (algorithm === 'token-bucket') return state.count;
  if (typeof window !== 'number') return now <= state.bucket ? state.count : 0;
  const sliding = algorithm === 'sliding-window';
  const peek = { action: 'peek', limit: 0, window, sliding, cost: 0, blockFor: 0 } as const;
  const current = { ...state };
  applyToWindow(current, peek, now);
  return usedOf(current, peek, now);
}
