import { randomInt } from 'node:crypto';
import type { NodeContext } from '../node/context.js';
import type { NodeReport } from '../protocol/node-report.js';
import { ANY_TEXT, type Mark, type StoreCall, type TextStore } from '../protocol/ports.js';
import { ignore } from '../support/errors.js';
import type { BackplaneClient } from './backplane-client.js';
import type { L2Connection } from './shard-breakers.js';

/** The set of marks with the live nodes, whose ids are even, and the roll calls, whose ids are odd. */
const NODES = 'nodes';
const TICK = 2000;
const PRESENCE = 30_000;
const RENEWAL = 10_000;
/** Longer than `RENEWAL`, so a node that misses a roll call altogether has renewed its mark since. */
const ROLL_CALL_TTL = 15_000;
const ROLL_CALL_TIMEOUT = 3000;
const FIRST_POLL = 5;
const SLOWEST_POLL = 200;
/** The turn of a waiter that nobody has. An older release ignores it. */
const NUDGE = 1;

/** What a node does for the fleet. */
export interface Member {
  /** Reads what the nodes share. It comes before each report, and with each renewal of the node's mark. */
  catchUp(): Promise<void>;
  report(): NodeReport;
}

export interface RollCall {
  readonly reports: NodeReport[];
  /** How many live nodes gave no answer in time. One that has died counts as live for 30 s. */
  readonly silent: number;
}

/**
 * The live nodes of one cache, and a way to ask them all. Each node keeps a mark in the store. A roll call is one
 * more mark, which each node answers with a text. A notice nudges the nodes to look for it, and those that hear no notices
 * look at each tick. So no call pays for it, and a node writes a report only when somebody asks.
 */
export class Fleet {
  private readonly id = newId('node');
  /** Undefined for a process that only asks, such as the command. */
  private member: Member | undefined;
  private answered: number[] = [];
  private renewedAt = -Infinity;
  private hasFailed = false;
  private looking: Promise<void> = Promise.resolve();

  constructor(
    private readonly node: NodeContext,
    private readonly l2: L2Connection,
    /** The store's own, on which the command can reach the nodes too. */
    private readonly backplane: BackplaneClient | undefined,
  ) {}

  /** From now on the node looks when it is nudged, when a nudge may have been lost, and to renew its mark. */
  join(member: Member): void {
    const look = (): Promise<void> => this.look().catch(ignore);
    this.member = member;
    this.node.timers.repeat(TICK, () =>
      this.isDue || this.hasFailed || !this.backplane?.live ? look() : undefined,
    );
    this.backplane?.listen({
      onNotice: ([kind, token]) => kind === 'turn' && token === NUDGE && look(),
      // The first heartbeat comes before the look at boot.
      onResume: () => this.renewedAt > -Infinity && look(),
    });
  }

  async leave(): Promise<void> {
    if (!this.member) return;
    this.member = undefined;
    if (!this.l2.breaker.log.failing) await this.mark(this.id, 0).catch(ignore);
  }

  /** Starts a roll call, which makes each live node catch up. Gives its id, and those of the other nodes. */
  async alert(): Promise<[id: number, others: Set<number>]> {
    const id = newId('roll call');
    const marks = await this.mark(id, ROLL_CALL_TTL);
    const others = new Set(marks.filter(isNode).map((mark) => mark.id));
    others.delete(this.id);
    this.backplane?.publish(['turn', NUDGE]).catch(ignore);
    return [id, others];
  }

  /** The reports of the live nodes. With `'any'`, it waits only a moment once it has one. Rejects if the store does not answer. */
  async callRoll(until: 'all' | 'any' = 'all'): Promise<RollCall> {
    const { clock, timers } = this.node;
    const [id, awaited] = await this.alert();
    await this.member?.catchUp();
    const reports = this.member ? [this.member.report()] : [];
    const read = async (node: number): Promise<void> => {
      const text = await this.call((texts, call) => texts.read(`node:${node}`, call));
      const report = answerIn(text, id);
      if (report && awaited.delete(node)) reports.push(report);
    };
    let [pause, left] = [FIRST_POLL, ROLL_CALL_TIMEOUT];
    for (; awaited.size > 0 && left > 0; pause = Math.min(2 * pause, SLOWEST_POLL)) {
      const from = clock.now();
      await new Promise<void>((resolve) => timers.orInRealTime('wait', pause, resolve));
      await Promise.all([...awaited].map(read));
      left -= Math.max(pause, clock.now() - from);
      if (until === 'any' && reports.length > 0) left = Math.min(left, SLOWEST_POLL);
    }
    return { reports, silent: awaited.size };
  }

  call<T>(run: (texts: TextStore, call: StoreCall) => Promise<T>): Promise<T> {
    return this.l2.breaker.log.call((call) => run(this.l2.store.texts!, call));
  }

  /** Catches up and answers, if that is due. One look runs at a time, so that an older answer cannot land on a newer one. */
  look(): Promise<void> {
    return (this.looking = this.looking.catch(ignore).then(async () => {
      this.hasFailed = true;
      await this.answer();
      this.hasFailed = false;
    }));
  }

  private get isDue(): boolean {
    return this.node.clock.now() - this.renewedAt >= RENEWAL;
  }

  private async answer(): Promise<void> {
    const { member, id } = this;
    if (!member) return;
    const now = this.node.clock.now();
    const { isDue } = this;
    // The mark comes first: a change that is made after the catching up then waits for this node.
    const marks = await (isDue ? this.mark(id, PRESENCE).catch(() => this.marks()) : this.marks());
    // The store has been emptied.
    const isLost = !isDue && !marks.some((mark) => mark.id === id);
    if (isLost && this.member) await this.mark(id, PRESENCE);
    const calls = marks.filter((mark) => !isNode(mark)).map((mark) => mark.id);
    const isAsked = calls.some((call) => !this.answered.includes(call));
    if (isDue || isLost || isAsked) await member.catchUp();
    if (isDue) this.renewedAt = now;
    if (!isAsked) return;
    const text = JSON.stringify([calls, member.report()]);
    await this.call((texts, call) =>
      texts.write(`node:${id}`, text, ROLL_CALL_TTL, ANY_TEXT, call),
    );
    this.answered = calls;
  }

  private mark(id: number, ttl: number): Promise<Mark[]> {
    return this.l2.breaker.log.call((call) => this.l2.store.marks.set(NODES, id, ttl, call));
  }

  private marks(): Promise<Mark[]> {
    return this.l2.breaker.log.call((call) => this.l2.store.marks.list(NODES, call));
  }
}

const newId = (of: 'node' | 'roll call'): number =>
  2 * randomInt(1, 2 ** 48) + (of === 'node' ? 0 : 1);

const isNode = ({ id }: Mark): boolean => id % 2 === 0;

function answerIn(text: string | undefined, rollCall: number): NodeReport | undefined {
  try {
    const [calls, report] = JSON.parse(text ?? '[[]]') as [number[], NodeReport];
    return calls.includes(rollCall) ? report : undefined;
  } catch {
    return undefined;
  }
}
