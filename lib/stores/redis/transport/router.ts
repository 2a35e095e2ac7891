import { ignore } from '../../../support/errors.js';
import type { Connection } from './connection.js';
import { redirectOf, TextRequest, type Request } from './request.js';
import type { RespWriter } from './resp-writer.js';
import type { ServerClock } from './server-clock.js';
import type { Topology } from './topology.js';

/** The pause before a command is sent again while two servers send it back and forth. */
const RETRY = 10;
const MAX_TRIES = 500;

const { setTimeout: realTimeout } = globalThis;

/** The commands of one slot that are under way. */
interface Lane {
  readonly slot: number;
  /** Where those in flight were sent. */
  via: Connection | undefined;
  inFlight: number;
  /** The commands that wait until none is in flight. */
  held: Routed[];
  isPaused: boolean;
}

class Routed implements Request {
  tries = 0;
  at: Connection | undefined;
  /** The command was sent after `ASKING`, to a server that is importing its slot. */
  isAsking = false;

  constructor(
    private readonly router: Router,
    private readonly request: Request,
    readonly lane: Lane,
    readonly order: number,
  ) {}

  get name(): string {
    return this.request.name;
  }

  get size(): number {
    return this.request.size;
  }

  get isAbandoned(): boolean {
    return this.request.isAbandoned;
  }

  encode(out: RespWriter, clock: ServerClock): void {
    this.request.encode(out, clock);
  }

  prolong(time: number): void {
    this.request.prolong(time);
  }

  onRetry(): void {
    this.request.onRetry?.();
  }

  resolve(reply: unknown): void {
    this.router.noteAnswered(this.lane);
    this.request.resolve(reply);
  }

  reject(error: Error): void {
    if (this.router.redirect(this, error.message)) return;
    this.router.noteAnswered(this.lane);
    this.request.reject(error);
  }
}

/**
 * Sends each command to the server that has its slot, and follows redirects. A redirected command
 * was not run, so sending it again is safe. Commands of its slot that have not left yet wait for it.
 */
export class Router {
  private readonly lanes = new Map<number, Lane>();
  private sent = 0;

  constructor(private readonly topology: Topology) {}

  send(slot: number, request: Request): void {
    let lane = this.lanes.get(slot);
    if (!lane) {
      lane = { slot, via: undefined, inFlight: 0, held: [], isPaused: false };
      this.lanes.set(slot, lane);
    }
    const routed = new Routed(this, request, lane, this.sent++);
    const hasMoved = lane.inFlight > 0 && lane.via !== this.topology.ownerOf(slot);
    if (hasMoved || lane.held.length > 0) lane.held.push(routed);
    else this.dispatch(routed);
  }

  /** Says whether the reply was a redirect, and has been followed. */
  redirect(routed: Routed, reply: string): boolean {
    const { topology } = this;
    const { lane, isAsking } = routed;
    const { kind, endpoint = '' } = redirectOf(reply) ?? {};
    if (!kind || routed.isAbandoned || ++routed.tries > MAX_TRIES) return false;

    if (kind === 'ASK' && !isAsking) {
      const importer = (routed.at = topology.redirectTarget(endpoint, routed.at!));
      const asking = new TextRequest('asking', []);
      // If it is refused, so is the command, which then waits for the end of the move.
      asking.reply.catch(ignore);
      routed.isAsking = true;
      importer.send(asking);
      importer.send(routed);
      importer.flush();
      return true;
    }
    if (kind === 'MOVED' && !isAsking) {
      const owner = topology.redirectTarget(endpoint, routed.at!);
      topology.move(lane.slot, owner);
      // The address has gone to another server, and this socket has stayed with the old one.
      if (owner === routed.at) owner.reconnect();
    }
    if (kind !== 'MOVED' || routed.tries > 1) this.pause(lane);
    routed.onRetry();
    lane.held.push(routed);
    this.noteAnswered(lane);
    return true;
  }

  noteAnswered(lane: Lane): void {
    lane.inFlight--;
    this.resume(lane);
  }

  private dispatch(routed: Routed): void {
    const { lane } = routed;
    const owner = (routed.at = lane.via = this.topology.ownerOf(lane.slot));
    routed.isAsking = false;
    lane.inFlight++;
    if (owner) owner.send(routed);
    else queueMicrotask(() => routed.reject(this.topology.unavailable()));
  }

  private pause(lane: Lane): void {
    if (lane.isPaused) return;
    lane.isPaused = true;
    realTimeout(() => {
      lane.isPaused = false;
      this.resume(lane);
    }, RETRY);
  }

  private resume(lane: Lane): void {
    if (lane.inFlight > 0 || lane.isPaused) return;
    if (lane.held.length === 0) return void this.lanes.delete(lane.slot);
    for (const routed of lane.held.splice(0).sort((a, b) => a.order - b.order))
      this.dispatch(routed);
    lane.via?.flush();
  }
}
