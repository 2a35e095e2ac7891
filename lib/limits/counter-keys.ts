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

/** How the keys end that `ofClient` has made of a client such as `ip:203.0.113.9` or `id:7`. None for any other text. */
export function endingsOf(typed: string): string[] {
  if (!/^(ip:|id[:#])/.test(typed)) return [];
  const client = typed.startsWith('id:') ? nameOfId(typed.slice(3)) : typed;
  return [`:${client}`, `:#${digest(client)}`];
}

/** One rule's use of a `key` that is written out, and that other methods may have too. */
export interface KeyUse {
  /** The same for all the rules that must share a counter. */
  readonly budget: string;
  /** How many rules with its window and name stand below it on its method. */
  readonly stackedOn: number;
}

/** Stacked rules with one window and no names would otherwise share a counter. */
export function stackSuffix(stackedOn: number): string {
  return stackedOn === 0 ? '' : `~${stackedOn + 1}`;
}

/** Names counters, in the same way for the decorator and for the service. */
export class CounterKeys {
  /** By budget: the lowest `stackedOn` of its uses. All of them take that one's suffix. */
  private readonly lowest = new Map<string, number>();
  /** By scope and key, and then by limit: the rules that count each client apart. */
  private readonly perClient = new Map<string, Map<unknown, KeyUse>>();

  constructor(
    private readonly maxLength: number,
    private readonly hashesClients: boolean,
  ) {}

  declare({ budget, stackedOn }: KeyUse): void {
    this.lowest.set(budget, Math.min(stackedOn, this.lowest.get(budget) ?? Infinity));
  }

  /** Lets `ownerOf` find the rule. */
  declarePerClient(scope: string, key: string, limit: unknown, use: KeyUse): void {
    const byLimit = this.perClient.get(scope + key) ?? new Map<unknown, KeyUse>();
    this.perClient.set(scope + key, byLimit.set(limit, use));
  }

  suffixOf({ budget, stackedOn }: KeyUse): string {
    return stackedOn === 0 ? '' : stackSuffix(this.lowest.get(budget) ?? stackedOn);
  }

  /** The part before the client, as the decorator with this rule has it. */
  ownerOf(scope: string, key: string, limit: number): string {
    const byLimit = this.perClient.get(scope + key);
    if (!byLimit) return key;
    const [first] = byLimit.values();
    return key + this.suffixOf(byLimit.get(limit) ?? first);
  }

  ofClient(owner: string, client: string): string {
    return fit(`${owner}:${this.hashesClients ? `#${digest(client)}` : client}`, this.maxLength);
  }
}
