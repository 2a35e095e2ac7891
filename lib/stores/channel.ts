import type { NodeContext } from '../support/context.js';
import { ignore } from '../support/errors.js';
import type { Backplane, BackplaneConnection } from './backplane.js';
import { Link, type BreakerSettings } from './link.js';
import { decodeMessage, encodeMessage, type Notice } from './notices.js';

export interface ChannelSettings {
  readonly namespace: string;
  /** Unique to this instance of the cache. */
  readonly sender: string;
  readonly breaker: BreakerSettings;
  readonly timeout: number;
  /** The store publishes each change itself. */
  readonly storeAnnounces: boolean;
}

export interface ChannelListener {
  onNotice(notice: Notice): void;
  /** Notices are known to have been heard up to a moment, so L1 can be trusted until `until`. */
  onTrust?(until: number): void;
  /** The subscription works again, and notices may have been lost while it did not. */
  onResume?(): void;
}

const HEARTBEAT = 1000;
const RETRY = 200;
/** Under the 3 s for which a node may serve what another has overwritten. */
const TRUST = 2500;
const MAX_NOTICES_PER_MESSAGE = 100;

/**
 * One node's end of the backplane. Pub/sub loses messages without a word, so the node sends itself
 * a heartbeat. When that arrives, so has everything that was published before it.
 */
export class Channel {
  readonly name: string;
  readonly link: Link;
  /** Whether the last heartbeat came back, with no gap since. */
  live = false;
  private readonly connection: BackplaneConnection;
  private readonly listeners: ChannelListener[] = [];
  private gaps = 0;
  private outbox: { notices: Notice[]; sent: Promise<void> } | undefined;

  constructor(
    private readonly node: NodeContext,
    backplane: Backplane,
    private readonly settings: ChannelSettings,
  ) {
    this.name = backplane.name;
    this.link = new Link(node, {
      target: 'backplane',
      description: `${backplane.name} backplane`,
      breaker: settings.breaker,
      timeout: Math.max(settings.timeout, HEARTBEAT),
      probe: () => this.connection.echo(),
    });
    this.connection = backplane.open({
      namespace: settings.namespace,
      onMessage: (message) => this.receive(message),
      onGap: () => this.interrupt(),
    });
  }

  listen(listener: ChannelListener): void {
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

  /** The notices of one turn of the event loop share a message. */
  publish(notice: Notice): Promise<void> {
    if (!this.outbox || this.outbox.notices.length >= MAX_NOTICES_PER_MESSAGE) {
      const notices: Notice[] = [];
      this.outbox = { notices, sent: Promise.resolve().then(() => this.send(notices)) };
    }
    this.outbox.notices.push(notice);
    return this.outbox.sent;
  }

  async close(): Promise<void> {
    this.link.close();
    await this.connection.close();
  }

  private async send(notices: Notice[]): Promise<void> {
    if (this.outbox?.notices === notices) this.outbox = undefined;
    const message = encodeMessage(this.settings.sender, notices);
    await this.link.call(() => this.connection.publish(message), this.settings.timeout);
    for (const notice of notices) this.node.events.emit.noticeSent?.(describe(notice));
  }

  private async beat(): Promise<void> {
    const sentAt = this.node.clock.now();
    const gaps = this.gaps;
    const heard =
      this.link.available &&
      (await this.link.call(() => this.connection.echo()).then(() => true, ignore));
    if (!heard) return this.interrupt();
    if (gaps !== this.gaps) return;
    if (!this.live) for (const listener of this.listeners) listener.onResume?.();
    this.live = true;
    for (const listener of this.listeners) listener.onTrust?.(sentAt + TRUST);
  }

  private interrupt(): void {
    this.gaps++;
    this.live = false;
    for (const listener of this.listeners) listener.onTrust?.(-Infinity);
  }

  private receive(text: string): void {
    const { emit } = this.node.events;
    let message: ReturnType<typeof decodeMessage>;
    try {
      message = decodeMessage(text);
    } catch (error) {
      this.node.log.warnOnce('ignored a message on the backplane that is not a notice.');
      emit.backplaneError?.({ error });
      return;
    }
    if (message.from === this.settings.sender) return;
    for (const notice of message.notices) {
      for (const listener of this.listeners) listener.onNotice(notice);
      emit.noticeReceived?.({ ...describe(notice), from: message.from.replace(/\/\w*$/, '') });
    }
  }
}

function describe(notice: Notice): { kind: string; key?: string; tag?: string } {
  const [kind, subject] = notice;
  if (typeof subject !== 'string') return { kind };
  return kind === 'tag' ? { kind, tag: subject } : { kind, key: subject };
}
