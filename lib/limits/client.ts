import { digest } from '../support/ids.js';
import { fit } from '../values/argument-key.js';

/** Who a client is. Objects that know their own text, such as an ObjectId, work too. */
export type ClientId = string | number | bigint | string[];

const READABLE = /^[\w.@:+-]{1,64}$/;

/** The id as text. Undefined if it is none: numbers, header lists and ObjectIds are. */
export function textOfId(id: unknown): string | undefined {
  if (typeof id === 'string') return id;
  if (Array.isArray(id)) return JSON.stringify(id);
  if (typeof id === 'number' || typeof id === 'bigint') return String(id);
  const text: unknown =
    typeof id === 'object' && (id as { toString?: () => unknown } | null)?.toString?.();
  return typeof text === 'string' && !text.startsWith('[object ') ? text : undefined;
}

/** The part of a key that stands for an id. No id can pass for an address, or for another id. */
export function nameOfId(text: string): string {
  return READABLE.test(text) ? `id:${text}` : `id#${digest(JSON.stringify(text))}`;
}

/** Names the counters of clients, in the same way for the decorator and for the service. */
export class ClientKeys {
  /** By scope and key: the suffix of each decorator that has them, by its limit. */
  private readonly suffixes = new Map<string, Map<unknown, string>>();

  constructor(
    private readonly maxLength: number,
    private readonly isHashed: boolean,
  ) {}

  of(owner: string, client: string): string {
    return fit(`${owner}:${this.isHashed ? fit(client, 0) : client}`, this.maxLength);
  }

  /** A decorator that is stacked on another with the same window has a suffix behind its key. */
  declare(scope: string, key: string, limit: unknown, suffix: string): void {
    const byLimit = this.suffixes.get(scope + key) ?? new Map<unknown, string>();
    this.suffixes.set(scope + key, byLimit.set(limit, suffix));
  }

  /** The key as the decorator with this rule has it. */
  ownerOf(scope: string, key: string, limit: number): string {
    const byLimit = this.suffixes.get(scope + key);
    if (!byLimit) return key;
    const [first] = byLimit.values();
    return key + (byLimit.get(limit) ?? first);
  }
}
