import { ignore, messageOf } from '../../../support/errors.js';
import { outsideAsyncContext } from '../../../support/timers.js';
import type { Address } from '../seeds.js';
import type { Endpoints } from '../target.js';
import { CHECK_INTERVAL, Connection, type Ask } from './connection.js';
import { obstacleOf } from './diagnosis.js';
import { redirectOf, type Request } from './request.js';
import { realTime } from './server-clock.js';
import { SizeLimit } from './size-limit.js';
import { SLOT_COUNT } from './slots.js';

/** What has been learned of a target. It outlives a connection that is closed and opened again. */
export interface Layout {
  /** A command may name the keys of one slot only. */
  hasSlots: boolean;
}

export interface TopologySettings {
  readonly endpoints: Endpoints;
  readonly layout: Layout;
  /** A key of this cache's, for trying what a server allows. It is never written. */
  readonly probeKey: string;
  /** Runs on each new socket. */
  prepare(ask: Ask): Promise<unknown>;
}

type Node = [host: Buffer | null, port: number];
type SlotRange = [first: number, last: number, primary: Node, ...replicas: Node[]];

/** While a primary is lost or a slot has moved, the slots are read this often. */
const EAGER_REFRESH = 200;

const { setInterval: realInterval, clearInterval: clearRealInterval } = globalThis;

const addressOf = ({ host, port }: Address): string => `${host}:${port}`;

/**
 * The servers behind a target, and which of them has each slot. A single address may turn out to be
 * one server, a node of a Cluster, or a proxy that hides its shards and still refuses to cross slots.
 */
export class Topology {
  /** Settles when the first attempt to learn the layout has ended. */
  opening: Promise<void> | undefined;
  /** Those that have slots, or else the one server. */
  primaries: Connection[] = [];
  readonly sizeLimit = new SizeLimit();
  private readonly connections = new Map<string, Connection>();
  /** The target's one address. Undefined for a Cluster client. */
  private readonly seed: Connection | undefined;
  /** By slot. Empty while every slot is the seed's. */
  private owners: (Connection | undefined)[] = [];
  private replicas: Address[] = [];
  private isCluster: boolean;
  private wasRedirected = false;
  private cause = 'the cluster is not connected';
  private refreshes = 0;
  private latestApplied = 0;
  private refreshedAt = realTime();
  private isDoubted = false;
  private isClosed = false;
  private readonly timer: NodeJS.Timeout;

  constructor(private readonly settings: TopologySettings) {
    const { address } = settings.endpoints;
    this.isCluster = address === undefined;
    this.seed = address && this.connectionTo(address, (ask) => this.inspect(ask));
    if (this.seed) this.primaries = [this.seed];
    this.opening = (this.seed?.opening ?? this.refresh()).then(() => {
      this.opening = undefined;
    });
    this.timer = outsideAsyncContext(() => realInterval(() => this.check(), CHECK_INTERVAL));
    this.timer.unref();
  }

  /** A slot that nobody is known to have goes to any primary, which redirects or refuses. */
  ownerOf(slot: number): Connection | undefined {
    return this.owners[slot] ?? this.primaries[0];
  }

  /** Why there is no owner. */
  unavailable(): Error {
    return new Error(this.cause);
  }

  obstacle(): string | undefined {
    return [...this.connections.values()].map(({ redis }) => obstacleOf(redis)).find(Boolean);
  }

  /** The server that a redirect names. */
  redirectTarget(endpoint: string, from: Connection): Connection {
    const colon = endpoint.lastIndexOf(':');
    const host = endpoint.slice(0, colon) || from.redis.options.host!;
    this.wasRedirected = this.isDoubted = this.isCluster = true;
    const port = Number(endpoint.slice(colon + 1));
    return this.connectionTo(this.settings.endpoints.translate({ host, port }));
  }

  move(slot: number, owner: Connection): void {
    if (this.owners.length === 0) this.owners = Array<Connection | undefined>(SLOT_COUNT);
    this.owners[slot] = owner;
    if (!this.primaries.includes(owner)) this.primaries = [...this.primaries, owner];
  }

  flush(): void {
    for (const connection of this.connections.values()) connection.flush();
  }

  close(): void {
    this.isClosed = true;
    clearRealInterval(this.timer);
    for (const connection of this.connections.values()) connection.close();
  }

  private connectionTo(address: Address, inspect?: (ask: Ask) => Promise<void>): Connection {
    const name = addressOf(address);
    let connection = this.connections.get(name);
    if (connection) return connection;
    const { endpoints } = this.settings;
    const settings = {
      database: endpoints.database,
      maxSilence: endpoints.maxSilence,
      credentials: () => endpoints.credentials(),
      onFailure: (request: Request, error: Error) => this.noteFailure(request, error),
      prepare: (ask: Ask) => Promise.all([this.settings.prepare(ask), inspect?.(ask)]),
    };
    const options = endpoints.optionsFor(address);
    connection = outsideAsyncContext(() => new Connection(name, options, settings));
    if (this.isClosed) connection.close();
    else this.connections.set(name, connection);
    return connection;
  }

  private noteFailure(request: Request, error: Error): void {
    const { layout } = this.settings;
    this.sizeLimit.noteFailure(request, error);
    // The handshake cannot tell a Cluster if it may ask nothing, and all keys have one hash tag.
    if (!layout.hasSlots && redirectOf(error.message))
      layout.hasSlots = this.isCluster = this.isDoubted = true;
  }

  /** Finds out what the one address is, before any call is sent to it. */
  private async inspect(ask: Ask): Promise<void> {
    const { layout, probeKey } = this.settings;
    const [info, replication, refusal] = await Promise.all([
      ask('info', 'cluster').then(String, () => ''),
      ask('info', 'replication').then(String, () => ''),
      ask('mget', `${probeKey}a`, `${probeKey}b`).then(() => '', messageOf),
    ]);
    if (refusal.startsWith('LOADING')) throw new Error(refusal);
    const slotsMatter = refusal.startsWith('CROSSSLOT') || redirectOf(refusal) !== undefined;
    // A socket that closes in its handshake fails all questions, which says nothing of the server.
    this.isCluster ||= /cluster_enabled:1/.test(info) || (slotsMatter && info === '');
    // Without the right to read the slots, they are learned from redirects.
    const ranges = (this.isCluster || info === '') && (await ask('cluster', 'slots').catch(ignore));
    this.isCluster ||= Array.isArray(ranges);
    layout.hasSlots ||= this.isCluster || slotsMatter;
    if (ranges) this.apply(ranges as SlotRange[], this.seed!, ++this.refreshes);
    if (!this.isCluster && (/role:slave/.test(replication) || refusal.startsWith('MASTERDOWN')))
      throw new Error("it is a read-only replica. Use the primary's address");
  }

  private check(): void {
    for (const connection of this.connections.values()) connection.check();
    if (!this.isCluster || this.opening) return;
    const { primaries } = this;
    const isWell = primaries.length > 0 && primaries.every(({ isResponsive }) => isResponsive);
    const pause = isWell && !this.isDoubted ? this.settings.endpoints.refreshEvery : EAGER_REFRESH;
    if (realTime() - this.refreshedAt >= pause) void this.refresh();
  }

  /** It never rejects. */
  private async refresh(): Promise<void> {
    const turn = ++this.refreshes;
    this.refreshedAt = realTime();
    this.isDoubted = false;
    try {
      const asked = (await this.serversToAsk(turn)).map(async (connection) => {
        const ranges = (await connection.ask('cluster', 'slots')) as SlotRange[];
        if (ranges.length === 0) throw new Error('the cluster has no slots assigned');
        return { ranges, connection };
      });
      const { ranges, connection } = await Promise.any(asked);
      this.apply(ranges, connection, turn);
    } catch (error) {
      this.cause = messageOf(error instanceof AggregateError ? error.errors[0] : error);
    }
  }

  /** One primary that is well, or else every address that is known. */
  private async serversToAsk(turn: number): Promise<Connection[]> {
    const well = this.primaries.filter(({ isResponsive }) => isResponsive);
    if (well.length > 0) return [well[turn % well.length]];
    const seeds = await this.settings.endpoints.seeds();
    return [...seeds, ...this.replicas].map((address) => this.connectionTo(address));
  }

  private apply(ranges: SlotRange[], asked: Connection, turn: number): void {
    if (turn < this.latestApplied || ranges.length === 0 || this.isClosed) return;
    this.latestApplied = turn;
    const locate = ([host, port]: Node): Address =>
      this.settings.endpoints.translate({
        host: String(host ?? '') || asked.redis.options.host!,
        port,
      });
    this.replicas = ranges.flatMap(([, , , ...replicas]) => replicas.map(locate));
    // A lone shard may announce an address that only its own network can reach.
    const isLone = new Set(ranges.map(([, , primary]) => addressOf(locate(primary)))).size === 1;
    if (isLone && asked === this.seed && !this.wasRedirected) return;

    const primaries = new Set<Connection>();
    this.owners = Array<Connection | undefined>(SLOT_COUNT);
    for (const [first, last, primary] of ranges) {
      const owner = this.connectionTo(locate(primary));
      primaries.add(owner);
      this.owners.fill(owner, first, last + 1);
    }
    this.primaries = [...primaries];
    for (const connection of this.connections.values()) {
      const isInUse = !connection.isIdle && (connection.isResponsive || connection.opening);
      if (primaries.has(connection) || connection === this.seed || isInUse) continue;
      this.connections.delete(connection.address);
      connection.close();
    }
  }
}
