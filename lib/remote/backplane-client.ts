import type { Backplane, BackplaneConnection } from '../protocol/backplane.js';
import { decodeMessage, encodeMessage, type Notice } from '../protocol/notices.js';
import type { StoreCall } from '../protocol/ports.js';
import { BoundedMap } from '../support/bounded-map.js';
import type { NodeContext } from '../support/context.js';
import { ignore } from '../support/errors.js';
import { CircuitBreaker, type BreakerSettings } from './circuit-breaker.js';
import { StoreTallies } from './store-tallies.js';

export interface BackplaneClientSettings {
  readonly namespace: string;
  /** Unique to this instance of the cache. */
  readonly sender: string;
  readonly breaker: BreakerSettings;
  readonly timeout: number;
  /** The store publishes each change itself. */
  readonly storeAnnounces: boolean;
}

export interface BackplaneListener {
  onNotice(notice: Notice): void;
  /** Notices are known to have been heard up to a moment, so L1 can be trusted until `until`. */
  onTrust?(until: number): void;
  /** Notices may have been lost, and are arriving again. */
  onResume?(): void;
}

/** How things stood when an echo was sent. Its return vouches for nothing later. */
interface Echo {
  readonly sentAt: number;
  readonly gaps: number;
}

type Message = ReturnType<typeof decodeMessage>;

const HEARTBEAT = 1000;
const RETRY = 200;
/** A tally can be lost too. */
const TALLY_REPEATS = 3;
/** Under the 3 s for which a node may serve what another has overwritten. */
const TRUST = 2500;
const MAX_NOTICES_PER_MESSAGE = 100;

/**
 * One node's end of the backplane. Pub/sub loses messages without a word, so the node sends itself
 * a heartbeat. When that arrives, the subscription has been carrying messages up to then. A node
 * that has published also sends a tally, which shows the others a single message gone missing.
 */
export class BackplaneClient {
  readonly name: string;
  readonly breaker: CircuitBreaker;
  readonly storeTallies: StoreTallies;
  /** Whether the last heartbeat came back, with no gap since. */
  live = false;
  /** Undefined after shutdown. */
  private connection: BackplaneConnection | undefined;
  private readonly listeners: BackplaneListener[] = [];
  /** How this node's own messages begin, under any of its names. They need no parsing. */
  private readonly ownOpening: string;
  private gaps = 0;
  private published = 0;
  private underWay = 0;
  private talliesDue = 0;
  /** How many messages have come from each sender. */
  private readonly heard = new BoundedMap<string, number>(10_000);
  private outbox: { notices: Notice[]; sent: Promise<void> } | undefined;
  private echoing: { call: StoreCall; back: Promise<Echo> } | undefined;

  constructor(
    private readonly node: NodeContext,
    private readonly backplane: Backplane,
    private readonly settings: BackplaneClientSettings,
  ) {
    this.name = backplane.name;
    this.ownOpening = encodeMessage(settings.sender, []).slice(0, -2);
    this.storeTallies = new StoreTallies(settings.sender, TALLY_REPEATS);
    this.breaker = new CircuitBreaker(node, {
      target: 'backplane',
      description: `${backplane.name} backplane`,
      breaker: settings.breaker,
      timeout: Math.max(settings.timeout, HEARTBEAT),
      probe: (call) => this.echo(call),
    });
    this.connection = backplane.open({
      namespace: settings.namespace,
      onMessage: (message) => this.receive(message),
      onOwnMessage: (message) => this.receiveOwn(message),
      onGap: () => this.interrupt(),
    });
  }

  listen(listener: BackplaneListener): void {
    this.listeners.push(listener);
  }

  /** Resolves after the first heartbeat, whether or not it came back. */
  async start(): Promise<void> {
    await this.beat();
    this.node.timers.background(this.live ? HEARTBEAT : RETRY, () => void this.start());
  }

  /** Tells the other nodes of a change that L2 has made. Undefined if the store has told them. */
  announce(notice: Notice): Promise<void> | undefined {
    if (!this.settings.storeAnnounces) return this.publish(notice);
    this.node.events.emit.noticeSent?.(describe(notice));
    return undefined;
  }

  /** As `announce`, for a fill of an absent key. A store that announces tells only those who wait for it. */
  announceFirstFill(key: string): Promise<void> | undefined {
    return this.settings.storeAnnounces ? undefined : this.publish(['drop', key]);
  }

  /** The notices of one turn of the event loop share a message. */
  publish(notice: Notice): Promise<void> {
    if (!this.outbox || this.outbox.notices.length >= MAX_NOTICES_PER_MESSAGE) {
      const notices: Notice[] = [];
      this.outbox = { notices, sent: Promise.resolve().then(() => this.send(notices)) };
    }
    this.outbox.notices.push(notice);
    return this.outbox.sent;
  }

  /** Stops hearing notices. They can still be sent, each message on a connection of its own. */
  async disconnect(): Promise<void> {
    const { connection } = this;
    this.connection = undefined;
    this.interrupt();
    await connection?.close();
  }

  private async transmit(message: string): Promise<void> {
    if (this.connection) return this.connection.publish(message);
    const { namespace } = this.settings;
    const connection = this.backplane.open({ namespace, onMessage: ignore, onGap: ignore });
    try {
      await connection.publish(message);
    } finally {
      await connection.close();
    }
  }

  /** A message that fails or times out may still arrive. Left uncounted, it would hide a lost one. */
  private async transmitCounted(message: string): Promise<void> {
    this.underWay++;
    try {
      await this.transmit(message);
    } finally {
      this.underWay--;
      this.published++;
      this.talliesDue = TALLY_REPEATS;
    }
  }

  private async send(notices: Notice[]): Promise<void> {
    if (this.outbox?.notices === notices) this.outbox = undefined;
    const message = encodeMessage(this.settings.sender, notices);
    await this.breaker.call(() => this.transmitCounted(message), this.settings.timeout);
    for (const notice of notices) this.node.events.emit.noticeSent?.(describe(notice));
  }

  private async beat(): Promise<void> {
    if (this.talliesDue > 0 && this.breaker.available) {
      const tally = encodeMessage(this.settings.sender, [['tally', this.published, this.underWay]]);
      this.breaker.call(() => this.transmit(tally)).then(() => this.talliesDue--, ignore);
    }
    this.storeTallies.endPeriod();
    const echo =
      this.breaker.available && (await this.breaker.call((call) => this.echo(call)).catch(ignore));
    if (this.connection && this.breaker.available)
      void this.storeTallies.sendDue((tally) => this.breaker.call(() => this.transmit(tally)));
    if (!echo || !this.connection) return this.interrupt();
    if (echo.gaps !== this.gaps) return;
    if (!this.live) for (const listener of this.listeners) listener.onResume?.();
    this.live = true;
    for (const listener of this.listeners) listener.onTrust?.(echo.sentAt + TRUST);
  }

  /** Shared by the heartbeat and the probe: on Redis, a second echo would displace the first. */
  private echo(call: StoreCall): Promise<Echo> {
    if (this.echoing && !this.echoing.call.abandoned) return this.echoing.back;
    if (!this.connection) return Promise.reject(new Error('the application has shut down'));
    const echo = { sentAt: this.node.clock.now(), gaps: this.gaps };
    const back = this.connection
      .echo()
      .then(() => echo)
      .finally(() => {
        if (this.echoing?.call === call) this.echoing = undefined;
      });
    this.echoing = { call, back };
    return back;
  }

  private interrupt(): void {
    this.gaps++;
    this.live = false;
    for (const listener of this.listeners) listener.onTrust?.(-Infinity);
  }

  private receive(text: string): void {
    const message = this.parse(text);
    if (!message) return;
    const heard = this.heard.get(message.from) ?? 0;
    const [first] = message.notices;
    if (first?.[0] === 'tally') {
      const [, published, underWay = 0] = first;
      if (published + underWay <= heard) return;
      // One that is under way may yet arrive, and would then count twice.
      this.heard.set(message.from, Math.max(heard, published));
      for (const listener of this.listeners) listener.onResume?.();
      return;
    }
    this.heard.set(message.from, heard + 1);
    this.deliver(message);
  }

  /** Its sender's tally leaves it out, because the other nodes never hear it. */
  private receiveOwn(text: string): void {
    const message = this.parse(text);
    if (message) this.deliver(message);
  }

  /** Undefined for this node's own messages, and for junk. */
  private parse(text: string): Message | undefined {
    if (text.startsWith(this.ownOpening)) return undefined;
    try {
      return decodeMessage(text);
    } catch (error) {
      this.node.log.warnOnce('ignored a message on the backplane that is not a notice.');
      this.node.events.emit.backplaneError?.({ error });
      return undefined;
    }
  }

  private deliver({ from, notices }: Message): void {
    const { emit } = this.node.events;
    for (const notice of notices) {
      for (const listener of this.listeners) listener.onNotice(notice);
      emit.noticeReceived?.({ ...describe(notice), from: from.replace(/\/\w*$/, '') });
    }
  }
}

function describe(notice: Notice): { kind: string; key?: string; tag?: string } {
  const [kind, subject] = notice;
  if (typeof subject !== 'string') return { kind };
  return kind === 'tag' ? { kind, tag: subject } : { kind, key: subject };
}
