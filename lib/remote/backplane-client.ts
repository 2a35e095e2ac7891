import type { Backplane, BackplaneConnection } from '../protocol/backplane.js';
import {
  decodeMessage,
  encodeMessage,
  type AckNotice,
  type Message,
  type Notice,
} from '../protocol/notices.js';
import type { AwaitedMessage, StoreCall } from '../protocol/ports.js';
import { BoundedMap } from '../support/bounded-map.js';
import type { NodeContext } from '../node/context.js';
import { ignore } from '../support/errors.js';
import { nextToken } from '../support/ids.js';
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
  onNotice?(notice: Notice): void;
  /** It comes after the other notices of its message. */
  onAckNotice?(notice: AckNotice): void;
  /** This node has asked the others to acknowledge a message. */
  onAwaited?(message: AwaitedMessage): void;
  /** Notices have stopped arriving. */
  onGap?(): void;
  /** Notices may have been lost, and are arriving again. */
  onResume?(): void;
}

/** How things stood when a heartbeat was sent. It proves nothing about later notices. */
interface Heartbeat {
  readonly sentAt: number;
  readonly gaps: number;
}

/** The notices that are about to leave in one message. */
interface Outbox {
  readonly notices: Notice[];
  readonly sent: Promise<void>;
  ask?: AckNotice;
}

const HEARTBEAT = 1000;
const RETRY = 200;
/** A tally can be lost too. */
const TALLY_REPEATS = 3;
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
  /** How long the last heartbeat took to come back. */
  roundTrip = 0;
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
  private outbox: Outbox | undefined;
  private echoing: { call: StoreCall; back: Promise<Heartbeat> } | undefined;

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

  /** Where acknowledgements for this node are sent. */
  get address(): string {
    return this.connection?.direct?.address ?? this.settings.sender;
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
  announce(notice: Notice, isAwaited = false): Promise<void> | undefined {
    if (!this.settings.storeAnnounces) return this.publish(notice, isAwaited);
    this.node.events.emit.noticeSent?.(describe(notice));
    return undefined;
  }

  /** As `announce`, for a fill of an absent key. A store that announces tells only those who wait for it. */
  announceFirstFill(key: string): Promise<void> | undefined {
    return this.settings.storeAnnounces ? undefined : this.publish(['drop', key]);
  }

  /** The store has published a message for this node. */
  noteAnnounced(sender: string, awaited: AwaitedMessage | undefined): void {
    this.storeTallies.count(sender);
    if (awaited) this.noteAwaited(awaited);
  }

  /** The notices of one turn of the event loop share a message. */
  publish(notice: Notice, isAwaited = false): Promise<void> {
    if (!this.outbox || this.outbox.notices.length >= MAX_NOTICES_PER_MESSAGE) {
      const next: Outbox = { notices: [], sent: Promise.resolve().then(() => this.send(next)) };
      this.outbox = next;
    }
    const { outbox } = this;
    outbox.notices.push(notice);
    if (isAwaited && !outbox.ask) {
      const id = nextToken();
      outbox.ask = ['ask', id, this.address];
      this.noteAwaited({ id, publishing: outbox.sent });
    }
    return outbox.sent;
  }

  /** Sends an acknowledgement or a reminder. Losing one only costs time, so no tally counts it. */
  sendAck(notice: AckNotice): void {
    const { connection } = this;
    if (!connection) return;
    const message = encodeMessage(`${this.settings.sender}_`, [], notice);
    const direct = notice[0] === 'ack' ? connection.direct : undefined;
    this.breaker
      .call(() => (direct ? direct.send(notice[2], message) : connection.publish(message)))
      .catch(ignore);
  }

  /**
   * Sends a heartbeat, unless one is under way. Resolves to the moment up to which every notice has
   * now been heard, or to undefined if it did not come back whole.
   */
  async heartbeat(): Promise<number | undefined> {
    const echo =
      this.breaker.available && (await this.breaker.call((call) => this.echo(call)).catch(ignore));
    if (!echo || !this.connection) {
      this.interrupt();
      return undefined;
    }
    this.roundTrip = this.node.clock.now() - echo.sentAt;
    if (echo.gaps !== this.gaps) return undefined;
    if (!this.live) this.reportLoss();
    this.live = true;
    return echo.sentAt;
  }

  /** As `heartbeat`, with one that is sent after this call. */
  async freshHeartbeat(): Promise<number | undefined> {
    if (this.echoing && (await this.heartbeat()) === undefined) return undefined;
    return this.heartbeat();
  }

  /** Tells the listeners that a notice may have been lost, as after a gap. */
  reportLoss(): void {
    for (const listener of this.listeners) listener.onResume?.();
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

  private noteAwaited(message: AwaitedMessage): void {
    for (const listener of this.listeners) listener.onAwaited?.(message);
  }

  private async send(outbox: Outbox): Promise<void> {
    const { notices, ask } = outbox;
    if (this.outbox === outbox) this.outbox = undefined;
    const message = encodeMessage(this.settings.sender, notices, ask);
    await this.breaker.call(() => this.transmitCounted(message), this.settings.timeout);
    for (const notice of notices) this.node.events.emit.noticeSent?.(describe(notice));
  }

  private async beat(): Promise<void> {
    if (this.talliesDue > 0 && this.breaker.available) {
      const tally = encodeMessage(this.settings.sender, [['tally', this.published, this.underWay]]);
      this.breaker.call(() => this.transmit(tally)).then(() => this.talliesDue--, ignore);
    }
    this.storeTallies.endPeriod();
    await this.freshHeartbeat();
    if (this.connection && this.breaker.available)
      void this.storeTallies.sendDue((tally) => this.breaker.call(() => this.transmit(tally)));
  }

  /** Shared by the heartbeat and the probe: on Redis, a second echo would displace the first. */
  private echo(call: StoreCall): Promise<Heartbeat> {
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
    for (const listener of this.listeners) listener.onGap?.();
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
      return this.reportLoss();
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

  private deliver({ from, notices, ack }: Message): void {
    const { emit } = this.node.events;
    for (const notice of notices) {
      for (const listener of this.listeners) listener.onNotice?.(notice);
      emit.noticeReceived?.({ ...describe(notice), from: from.replace(/\/\w*$/, '') });
    }
    // G3: a request to acknowledge the message is passed on only after its notices have been applied.
    if (ack) for (const listener of this.listeners) listener.onAckNotice?.(ack);
  }
}

function describe(notice: Notice): { kind: string; key?: string; tag?: string } {
  const [kind, subject] = notice;
  if (typeof subject !== 'string') return { kind };
  return kind === 'tag' ? { kind, tag: subject } : { kind, key: subject };
}
