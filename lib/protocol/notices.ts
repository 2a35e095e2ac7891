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
  | readonly [kind: 'turn', token: number]
  /** Forget what was counted in the process for this client. It stands behind `EXTENSION`. */
  | readonly [
      kind: 'turn',
      token: 0,
      what: 'unblock',
      key: string,
      name: string | null,
      id: string | null,
    ];

/** What nodes tell each other so that a write can wait for them. `address` is the writer's. */
export type AckNotice =
  /** `ask`: acknowledge the message that this is in. `remind`: that message has had no answer. */
  | readonly [kind: 'ask' | 'remind', id: number, address: string]
  | readonly [kind: 'ack', ids: readonly number[], address: string, holder: number];

export interface Message {
  readonly from: string;
  readonly notices: readonly Notice[];
  readonly ack: AckNotice | undefined;
}

/**
 * Releases 0.1 and 0.2 drop a whole message for one notice that they do not know. So later kinds
 * travel behind this prefix, which those releases take for the turn of a waiter that nobody has.
 */
const EXTENSION = ['turn', 0] as const;
const EXTENSION_OPENING = JSON.stringify(EXTENSION).slice(0, -1);

const encodeAck = (ack: AckNotice): string =>
  `${EXTENSION_OPENING},${JSON.stringify(ack).slice(1)}`;

/** For a store that publishes the message itself. `address` must need no escaping. */
export function encodeAsk(id: number, address: string): string {
  return `${EXTENSION_OPENING},"ask",${id},"${address}"]`;
}

export function encodeMessage(from: string, notices: readonly Notice[], ack?: AckNotice): string {
  const message = JSON.stringify([from, ...notices]);
  return ack ? `${message.slice(0, -1)},${encodeAck(ack)}]` : message;
}

/** Throws on anything that is not a message. It leaves out an extension of an unknown kind. */
export function decodeMessage(message: string): Message {
  const parsed: unknown = JSON.parse(message);
  if (Array.isArray(parsed) && typeof parsed[0] === 'string') {
    const all: unknown[] = parsed.slice(1);
    if (all.every(isNotice)) {
      const ack = all.findLast(isExtension)?.slice(EXTENSION.length);
      const notices = ack ? all.filter((notice) => !isExtension(notice)) : all;
      return { from: parsed[0], notices, ack: ack && isAck(ack) ? ack : undefined };
    }
  }
  throw new TypeError('The message is not a list of notices.');
}

/** An `unblock` stays among the notices. */
const isExtension = (notice: Notice): boolean =>
  notice[0] === EXTENSION[0] && notice[1] === EXTENSION[1] && notice[2] !== 'unblock';

function isAck(notice: readonly unknown[]): notice is AckNotice {
  const [kind, subject, address, holder] = notice;
  if (typeof address !== 'string') return false;
  if (kind === 'ack') return Array.isArray(subject) && typeof holder === 'number';
  return (kind === 'ask' || kind === 'remind') && typeof subject === 'number';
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
      return (
        typeof notice[1] === 'number' && (notice[2] !== 'unblock' || typeof notice[3] === 'string')
      );
    case 'tally':
      return typeof notice[1] === 'number' && typeof (notice[2] ?? 0) === 'number';
    default:
      return notice[0] === 'clear';
  }
}
