import { setImmediate } from 'node:timers/promises';
import type { KeyPage } from '../../protocol/ports.js';
import { badCursor } from '../../remote/key-scan.js';
import { checkKey, checkNames, invalid, toBoolean } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { givenName, prefixOf, storedName, tenantOf } from '../../node/tenant-names.js';
import type { EntryCodec } from '../entry/entry-codec.js';
import type { ReadParts } from '../read/parts.js';
import { Inspector } from './inspector.js';
import { keysAfter } from './l1-keys.js';
import type {
  EntryInfo,
  EntryPage,
  InspectOptions,
  KeysOptions,
  ListedEntry,
  PageQuery,
} from './types.js';

const PAGE_SIZE = 1000;
/** Each page of L1 costs a pass over all of it, so `keys` takes larger ones. */
const KEYS_PER_PASS = 20_000;
/** Starts a cursor in L1. The last key follows in base64url. */
const IN_L1 = '~';

/** The stored keys that a listing is about. */
interface Selection {
  /** All of them start with it. */
  readonly start: string;
  readonly has: (stored: string) => boolean;
}

/** Lists and inspects entries. A listing goes through L2, and then through the entries that only this node's L1 has. */
export class Listing {
  private readonly inspector: Inspector;

  constructor(
    private readonly parts: ReadParts,
    codec: EntryCodec,
  ) {
    this.inspector = new Inspector(parts, codec);
  }

  get canList(): boolean {
    const { l2 } = this.parts;
    return !l2 || l2.connection.store.inventory !== undefined;
  }

  async inspect(key: string, options: InspectOptions = {}): Promise<EntryInfo | undefined> {
    checkNames(options, ['tenant'], 'inspect()');
    checkKey(key, this.parts.node.limits.maxKeyLength);
    const [info] = await this.inspector.describe([storedName(this.tenantPrefixFor(options), key)]);
    return info;
  }

  /** The tenant is that of this call, wherever the keys are read later. */
  keys(options: KeysOptions = {}): AsyncIterable<string> {
    checkNames(options, ['prefix', 'tenant'], 'keys()');
    const selection = this.select(options);
    return { [Symbol.asyncIterator]: () => this.freshKeys(selection) };
  }

  /** Unlike `keys`, it includes stale entries and cached errors. Give each page the same query. */
  async page(query: PageQuery = {}): Promise<EntryPage> {
    checkNames(query, ['prefix', 'tenant', 'allTenants', 'cursor'], 'page()');
    const { cursor: from } = query;
    if (from !== undefined && typeof from !== 'string') throw badCursor(from);
    const selection = this.select(query);
    let page = await this.pageAt(selection, from, PAGE_SIZE);
    if (page.cursor === IN_L1 && page.entries.length < PAGE_SIZE) {
      const rest = await this.pageAt(selection, IN_L1, PAGE_SIZE - page.entries.length);
      page = { entries: page.entries.concat(rest.entries), cursor: rest.cursor };
    }
    return page;
  }

  private async *freshKeys(selection: Selection): AsyncGenerator<string> {
    let page: EntryPage | undefined;
    do {
      page = await this.pageAt(selection, page?.cursor, KEYS_PER_PASS);
      for (const { key, stale, isError } of page.entries) if (!stale && !isError) yield key;
    } while (page.cursor !== undefined);
  }

  private async pageAt(
    selection: Selection,
    from: string | undefined,
    size: number,
  ): Promise<EntryPage> {
    const { scan } = this.inspector;
    if (scan && !from?.startsWith(IN_L1)) {
      const { keys, cursor = IN_L1 } = await scan.page(selection.start, from);
      return { entries: await this.entriesOf(keys.filter(selection.has), true), cursor };
    }
    const { keys, cursor } = await this.pageOfL1(selection, from ?? IN_L1, size);
    return { entries: await this.entriesOf(keys, false), cursor };
  }

  private async pageOfL1({ has }: Selection, from: string, size: number): Promise<KeyPage> {
    const cursorAt = (key: string): string => IN_L1 + Buffer.from(key).toString('base64url');
    const after = Buffer.from(from.slice(IN_L1.length), 'base64url').toString();
    if (cursorAt(after) !== from) throw badCursor(from);
    const { memory } = this.parts.l1;
    const keys = await keysAfter(memory, after, size, (entry) => entry.isLocal && has(entry.key));
    return { keys, cursor: keys.length === size ? cursorAt(keys[size - 1]) : undefined };
  }

  /** `inL2` keeps a key that both parts of a listing find from being given twice. */
  private async entriesOf(keys: readonly string[], inL2: boolean): Promise<ListedEntry[]> {
    const entries: ListedEntry[] = [];
    for (let start = 0; start < keys.length; start += PAGE_SIZE) {
      if (start > 0) await setImmediate();
      const some = keys.slice(start, start + PAGE_SIZE);
      for (const [at, info] of (await this.inspector.describe(some)).entries())
        if (info?.tiers.includes('l2') === inL2)
          entries.push({ key: givenName(some[at]), tenant: tenantOf(some[at]), ...info });
    }
    return entries;
  }

  private select(query: PageQuery): Selection {
    const { prefix = '', allTenants = false } = query;
    if (typeof prefix !== 'string' || !prefix.isWellFormed())
      throw invalid('prefix', 'a well-formed string', prefix);
    if (toBoolean(allTenants, 'allTenants') && query.tenant !== undefined)
      throw new ConfigurationError('`allTenants` includes every `tenant`. Pass only one of them.');
    const wanted = allTenants ? undefined : this.tenantPrefixFor(query);
    return {
      start: wanted === undefined ? '' : storedName(wanted, prefix),
      has(stored) {
        const [tenant, key] = [prefixOf(stored), givenName(stored)];
        // The library's own records have names that no key of a user's is stored under.
        return (
          tenant === (wanted ?? tenant) &&
          key.startsWith(prefix) &&
          storedName(tenant, key) === stored
        );
      },
    };
  }

  private tenantPrefixFor({ tenant }: InspectOptions): string {
    const { resolver, tenants } = this.parts;
    return tenants.prefixFor(resolver.resolve({ tenant }));
  }
}
