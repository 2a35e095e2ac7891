// A load of token buckets, permits and transfers between accounts, and its checker. It has seeds of its own.
import { Workload } from './workload.mjs';

export const BUCKET = {
  algorithm: 'token-bucket',
  limit: 3,
  window: 2000,
  burst: 4,
  onStoreError: 'deny',
};
export const PERMITS = 3;
/** Where the store's clock stands when a simulation starts. */
const ORIGIN = Date.UTC(2030, 0, 1);
/** How long after it began a call that got no answer may still take effect. */
const IN_DOUBT = 2000;
/** With no fault and a permit free, a caller is served well within this. */
const PROMPT = 600;

export class CoordinationWorkload extends Workload {
  step() {
    return this.run(this.random.pick(['take', 'take', 'lock', 'lock', 'lock', 'transfer']));
  }

  async take() {
    const [call, cost] = [`${this.id}/${this.serial++}`, this.random.pick([1, 1, 1, 2])];
    this.record('take', { call, cost });
    const status = await this.node.limiter.consume('bucket', { ...BUCKET, cost });
    // A refusal by the store always has a count. One for an outage has none.
    if (status.count === 0) return;
    const decidedAt = status.resetAt.getTime() - status.resetInMs - ORIGIN;
    this.record('taken', { call, cost, allowed: status.allowed, decidedAt });
  }

  /** Callers name two accounts in either order. A deadlock would end in a timeout with no fault about. */
  async transfer(_key, began) {
    const accounts = this.random.pick([
      ['x', 'y'],
      ['y', 'x'],
      ['y', 'z'],
      ['z', 'x'],
    ]);
    const call = `${this.id}/${this.serial++}`;
    const work = async ({ signal }) => {
      if (signal.aborted) return;
      const leave = () => this.record('transferred', { call });
      this.record('transfer', { call });
      signal.addEventListener('abort', leave);
      await this.sleep(this.random.between(0, 60));
      leave();
    };
    await this.node.locks.withLock(accounts, work, { ttl: 1000, wait: 2500 }).catch((error) => {
      if (!/^(Lock|StoreUnavailable)/.test(error.name)) throw error;
      if (error.name === 'LockTimeoutError') this.record('transfer timed out', { began });
    });
  }

  async lock(_key, began) {
    const work = async ({ fencingToken, signal }) => {
      if (signal.aborted) return;
      const leave = () => this.record('permit returned', { fencingToken });
      this.record('permit', { fencingToken, began });
      signal.addEventListener('abort', leave);
      await this.sleep(this.random.chance(0.2) ? 1500 : this.random.between(0, 300));
      leave();
    };
    await this.node.locks.withLock('pool', work, { ttl: 1000, wait: 1500, permits: PERMITS });
  }
}

export function checkCoordination(history, report, isCalm) {
  checkBucket(history, report);
  checkPermits(history, report, isCalm);
  checkTransfers(history, report, isCalm);
}

/** Any two transfers share an account. */
function checkTransfers(history, report, isCalm) {
  let running;
  for (const event of history) {
    const { type, node, call, began, at } = event;
    if (type === 'transfer timed out' && isCalm(began - 5000, at))
      report('G10', 'transfers waited for each other', event);
    if (type === 'transfer' && running) report('G10', 'two transfers overlapped', running, event);
    if (type === 'transfer') running = event;
    const isCutShort = (type === 'crash' || type === 'stall') && node === running?.node;
    if (isCutShort || (type === 'transferred' && call === running?.call)) running = undefined;
  }
}

/** By how much the takes overdraw a bucket at `now`, at worst, in parts of which `window` make a token. */
function overdraft(takes, now) {
  let [spent, worst] = [0, -Infinity];
  for (const { cost, decidedAt } of takes.toSorted((a, b) => b.decidedAt - a.decidedAt)) {
    spent += cost;
    worst = Math.max(
      worst,
      (spent - BUCKET.burst) * BUCKET.window - (now - decidedAt) * BUCKET.limit,
    );
  }
  return worst;
}

/** No span admits more than the burst and its refill, and a call is refused only if it would. */
function checkBucket(history, report) {
  const decisions = history.filter(({ type }) => type === 'taken');
  const answered = new Set(decisions.map(({ call }) => call));
  const unanswered = history.filter(({ type, call }) => type === 'take' && !answered.has(call));
  for (const decision of decisions) {
    const now = decision.decidedAt;
    const admitted = decisions.filter(({ allowed, decidedAt }) => allowed && decidedAt <= now);
    if (decision.allowed) {
      if (overdraft(admitted, now) > 0)
        report('G9', 'a bucket gave more tokens than it had', decision);
      continue;
    }
    const possible = unanswered
      .filter(({ at }) => Math.floor(at) <= now)
      .map(({ cost, at }) => ({ cost, decidedAt: Math.min(now, at + IN_DOUBT) }));
    if (overdraft([...admitted, ...possible, decision], now) <= 0)
      report('G9', 'a bucket refused tokens that it had', decision);
  }
}

function checkPermits(history, report, isCalm) {
  const holders = new Map();
  const granted = [];
  let lastFull = -Infinity;
  for (const event of history) {
    if (holders.size >= PERMITS) lastFull = event.at;
    if (event.type === 'permit returned') holders.delete(event.fencingToken);
    if (event.type === 'crash' || event.type === 'stall')
      for (const [token, { node }] of holders) if (node === event.node) holders.delete(token);
    if (event.type !== 'permit') continue;

    const { fencingToken, began, at } = event;
    if (holders.size >= PERMITS)
      report('G10', 'more holders than permits had live leases', ...holders.values(), event);
    // Replies may overtake each other, so only a grant that was known before the call must be lower.
    const clash = granted.find(
      (other) =>
        other.fencingToken === fencingToken ||
        (other.at < began && other.fencingToken > fencingToken),
    );
    if (clash) report('G10', "a permit's fencing token did not rise", clash, event);
    const idleSince = Math.max(began, lastFull, granted.at(-1)?.at ?? 0);
    if (at - idleSince > PROMPT && isCalm(began - 5000, at))
      report('G10', 'a caller waited while a permit was free', event);
    holders.set(fencingToken, event);
    granted.push(event);
  }
}
