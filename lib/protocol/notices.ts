import type { Invalidation } from './ports.js';

/** What nodes tell each other. Notices name keys and never carry values. */
export type Notice =
  /** `drop`: the key was written or filled. `free`: its load ended with nothing to store. */
  | readonly [kind: 'drop' | 'expire' | 'free', key: string]
  /** The position is all zeros when there is no L2. */
  | readonly [
      kind: 'tag',
      tag: string,
      mode: Invalidation,
      generation: number,
      previous: number,
      epoch: number,
    ]
  | readonly [kind: 'clear']
  /** How many other messages the sender has published, and is still sending. It travels alone. */
  | readonly [kind: 'tally', count: number, underWay?: number]
  /** The lock waiter with this token may try again. */
  | readonly [kind: 'turn', token: number];

export function encodeMessage(from: string, notices: readonly Notice[]): string {
  return JSON.stringify([from, ...notices]);
}

/** Throws on anything that is not a message. */
export function decodeMessage(message: string): { from: string; notices: Notice[] } {
  const parsed: unknown = JSON.parse(message);
  if (Array.isArray(parsed) && typeof parsed[0] === 'string') {
    const notices: unknown[] = parsed.slice(1);
    if (notices.every(isNotice)) return { from: parsed[0], notices };
  }
  throw new TypeError('The message is not a list of notices.');
}

function isNotice(notice: unknown): notice is Notice {
  if (!Array.isArray(notice)) return false;
  switch (notice[0]) {
    case 'drop':
    case 'expire':
    case 'free':
      return typeof notice[1] === 'string';
    case 'tag':
      return (
        notice.length === 6 &&
        typeof notice[1] === 'string' &&
        (notice[2] === 'delete' || notice[2] === 'expire') &&
        notice.slice(3).every(Number.isSafeInteger)
      );
    case 'turn':
      return typeof notice[1] === 'number';
    case 'tally':
      return typeof notice[1] === 'number' && typeof (notice[2] ?? 0) === 'number';
    default:
      return notice[0] === 'clear';
  }
}
