import type { WriteResult } from '../cache/entry/types.js';
import type { EntryInfo, EntryPage } from '../cache/listing/types.js';
import { endingsOf } from '../limits/counter-keys.js';
import type { LimitInfo } from '../limits/limit-records.js';
import type { LockInfo } from '../locks/lock-listing.js';
import type { RecentMiss, RecentRefusal } from '../node/context.js';
import type { MethodStats } from '../node/labels.js';
import type { Mode, ModeChange, Modes } from '../node/modes.js';
import { givenName, tenantOf } from '../node/tenant-names.js';
import type { NodeReport } from '../protocol/node-report.js';
import type { RollCall } from '../remote/fleet.js';
import type { Runtime } from '../runtime/runtime.js';
import { toText } from '../support/checks.js';
import { ConfigurationError, StoreUnavailableError } from '../support/errors.js';
import { totalsOf } from './totals.js';

/** A miss or a bypass, with the user's own key. */
export interface ShownMiss extends RecentMiss {
  readonly tenant: string | undefined;
  readonly node: string;
}

/** One cache over all its live nodes. */
export interface Overview {
  readonly cache: string;
  /** Undefined for a single process. */
  readonly store: string | undefined;
  /** Why the other nodes could not be asked, if they could not. */
  readonly problem: string | undefined;
  readonly modes: Modes;
  /** The labels that only a mode of their own reaches. */
  readonly exempt: string[];
  readonly nodes: Omit<
    NodeReport,
    'methods' | 'rules' | 'misses' | 'refusals' | 'locks' | 'settings'
  >[];
  /** How many live nodes did not answer. */
  readonly silent: number;
  readonly methods: MethodStats[];
  /** The names of the rate limits. */
  readonly rules: string[];
  /** Both are from the latest. */
  readonly misses: ShownMiss[];
  readonly refusals: RecentRefusal[];
}

/** A client's count, and the last call of its that a node remembers to have been over the limit. */
export interface ShownLimit extends LimitInfo {
  readonly lastRefusal: RecentRefusal | undefined;
}

/** What to delete: one of `key`, `tag` and `startsWith`. With no `tenant`, it is the data of no tenant. */
export interface Deletion {
  readonly key?: string | undefined;
  readonly tag?: string | undefined;
  readonly startsWith?: string | undefined;
  readonly tenant?: string | undefined;
}

/** What the command and the page can see and do. No answer holds a cached value. */
export class Operations {
  constructor(
    private readonly runtime: Runtime,
    /** False for the command, which has no figures of its own. */
    private readonly isNode: boolean,
  ) {}

  /** With `'any'`, it does not wait long for a node that is silent. */
  async overview(until?: 'any'): Promise<Overview> {
    const { cache, remote, engine } = this.runtime;
    const { reports, silent, problem } = await this.callRoll(until);
    const methods = totalsOf(reports);
    const misses = reports.flatMap(({ name, misses: all }) => all.map((one) => shown(one, name)));
    return {
      cache: cache.name,
      store: remote.l2?.store.description,
      problem,
      modes: (reports.at(0) ?? engine.node).modes,
      exempt: methods.filter(({ exempt }) => exempt).map(({ label }) => label),
      nodes: reports
        .map(({ name, host, pid, startedAt, modes, faults, entries, size }) => {
          return { name, host, pid, startedAt, modes, faults, entries, size };
        })
        .sort((a, b) => a.name.localeCompare(b.name) || a.startedAt - b.startedAt),
      silent,
      methods,
      rules: [...new Set(reports.flatMap(({ rules }) => rules))].sort(),
      misses: latestFirst(misses),
      refusals: latestFirst(reports.flatMap(({ refusals }) => refusals)),
    };
  }

  /** With no `tenant`, the entries of every tenant and of none. */
  entries(prefix?: string, tenant?: string, cursor?: string): Promise<EntryPage> {
    const among = tenant === undefined ? { allTenants: true } : { tenant: whose(tenant) };
    return this.runtime.engine.listing.page({ prefix, cursor, ...among });
  }

  entry(key: string, tenant: string | undefined): Promise<EntryInfo | undefined> {
    return this.runtime.cache.inspect(key, { tenant: whose(tenant) });
  }

  /** The key's entry, and those of the nodes' latest misses that were on it. */
  async inspect(
    key: string,
    tenant: string | undefined,
  ): Promise<{ entry: EntryInfo | undefined; misses: ShownMiss[] }> {
    const entry = await this.entry(key, tenant);
    const { misses } = await this.overview();
    return { entry, misses: misses.filter((one) => one.key === key && one.tenant === tenant) };
  }

  async delete({ key, tag, startsWith, tenant }: Deletion): Promise<WriteResult> {
    const { cache } = this.runtime;
    if ([key, tag, startsWith].filter((one) => one !== undefined).length !== 1)
      throw new ConfigurationError('Name one thing to delete: a key, a tag, or the start of keys.');
    const options = { tenant: whose(tenant), waitForNodes: true } as const;
    if (key !== undefined) return cache.delete(key, { ...options, l2: true, backplane: true });
    if (tag !== undefined) return cache.deleteByTag(tag, options);
    return cache.deleteByPrefix(startsWith!, options);
  }

  /** With no `tenant`, the whole cache. */
  clear(tenant: string | undefined): Promise<WriteResult> {
    return this.runtime.cache.clear({ tenant: whose(tenant), waitForNodes: true });
  }

  /** `name` is a label of the cache's, or a rule of the limits'. */
  setMode(part: keyof Modes, mode: Mode, name: string | undefined): Promise<ModeChange> {
    const { cache, limiter } = this.runtime;
    return part === 'cache'
      ? cache.setMode(mode, { label: name })
      : limiter.setMode(mode, { name });
  }

  locks(): AsyncIterable<LockInfo> {
    return this.runtime.locks.list();
  }

  lock(key: string): Promise<LockInfo | undefined> {
    return this.runtime.locks.inspect(key);
  }

  /** A record does not hold its limit, so that comes from the nodes' latest refusals. */
  async *limits(containing = ''): AsyncGenerator<ShownLimit> {
    const idOf = ({ key, name }: Pick<LimitInfo, 'key' | 'name'>): string =>
      JSON.stringify([key, name]);
    const { refusals } = await this.overview();
    const last = new Map(refusals.toReversed().map((refusal) => [idOf(refusal), refusal]));
    const forms = [
      containing,
      ...[containing, `id:${containing}`, `ip:${containing}`].flatMap(endingsOf),
    ];
    for await (const limit of this.runtime.limiter.list())
      if (forms.some((form) => limit.key.includes(form)))
        yield { ...limit, lastRefusal: last.get(idOf(limit)) };
  }

  unblock(key: string, name: string | undefined, id?: string): Promise<number> {
    return this.runtime.limiter.unblock(key, { name, id });
  }

  /** While the store is down, a node still shows its own figures. */
  private async callRoll(until?: 'any'): Promise<RollCall & { problem?: string }> {
    const { runtime, isNode } = this;
    const { fleet, l2, backplane } = runtime.remote;
    const alone = (problem: string | undefined): RollCall & { problem?: string } => {
      return { reports: [runtime.report()], silent: 0, problem };
    };
    if (!fleet) return alone((l2 ?? backplane) && 'This store cannot reach the other nodes.');
    return fleet.callRoll(until).catch((error: unknown) => {
      if (isNode && error instanceof StoreUnavailableError) return alone(error.message);
      throw error;
    });
  }
}

/** An empty name is most likely a script's unset variable. */
const whose = (tenant: string | undefined): string | false =>
  tenant === undefined ? false : toText(tenant, 'tenant');

const latestFirst = <T extends { at: number }>(items: T[]): T[] =>
  items.reverse().sort((a, b) => b.at - a.at);

function shown(miss: RecentMiss, node: string): ShownMiss {
  const { key } = miss;
  return { ...miss, key: key && givenName(key), tenant: key && tenantOf(key), node };
}
