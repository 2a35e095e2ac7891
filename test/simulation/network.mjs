// An in-memory store and backplane, seen through a network that a seed spoils.
import { recordStore } from '../../dist/esm/index.js';
import { MemoryRecords } from '../../dist/esm/stores/memory/memory-store.js';

/** The longest that a message is under way. */
export const TRANSIT = 700;
const never = () => new Promise(() => {});

export class Network {
  subscribers = new Set();

  /**
   * `faultAt(host, time)` names the fault that a host has then, if any. `awakeAt(host, time)` is
   * when its process next runs.
   */
  constructor(clock, random, faultAt, awakeAt) {
    Object.assign(this, { clock, random, faultAt, awakeAt });
    this.records = new MemoryRecords(() => Math.floor(clock.wallTime()), Infinity);
  }

  faultOf(host) {
    return host.crashed ? 'hang' : this.faultAt(host.index, this.clock.now());
  }

  /** A timer in the host's process, which a stall holds up. */
  setTimerOn(host, callback, delay) {
    const now = this.clock.now();
    return this.clock.setTimer(callback, this.awakeAt(host.index, now + delay) - now);
  }

  /** Each message has its own delay, so calls overtake each other. */
  hop(host, isReply = false) {
    const { random } = this;
    const delay =
      this.faultOf(host) === 'slow' && random.chance(0.3)
        ? random.between(100, TRANSIT)
        : random.between(0, 12);
    return new Promise((resolve) =>
      isReply ? this.setTimerOn(host, resolve, delay) : this.clock.setTimer(resolve, delay),
    );
  }

  /** A lost message is noticed as a real client would: by a timeout of its own, after a while. */
  async call(host, work) {
    const lost = async () => {
      await (host.crashed
        ? never()
        : new Promise((resolve) => this.setTimerOn(host, resolve, 2000)));
      throw new Error('connection lost');
    };
    if (this.faultOf(host) === 'refuse') throw new Error('connection refused');
    if (this.faultOf(host) === 'hang') return lost();
    await this.hop(host);
    const result = await work();
    await this.hop(host, true);
    const fault = this.faultOf(host);
    return fault === 'hang' || (fault === 'lose replies' && this.random.chance(0.4))
      ? lost()
      : result;
  }

  storeFor(host) {
    return recordStore({
      name: 'simulated',
      open: ({ clock }) => {
        const backend = this.records.connect(clock);
        return {
          ...backend,
          get: (id) => this.call(host, () => backend.get(id)),
          swap: (...args) => this.call(host, () => backend.swap(...args)),
          backplane: { name: 'simulated', open: (subscriber) => this.subscribe(host, subscriber) },
        };
      },
    });
  }

  subscribe(host, subscriber) {
    const connection = { host, subscriber, lastArrival: 0, lastLoss: -Infinity, broken: false };
    this.subscribers.add(connection);
    return {
      publish: (message) =>
        this.call(host, () => {
          for (const other of this.subscribers) {
            if (!this.losesOne(host, other))
              this.deliver(other, () => other.subscriber.onMessage(message));
          }
        }),
      echo: () =>
        new Promise((resolve, reject) => {
          // As on a real connection: one that has gone silent is replaced by the next heartbeat.
          if (connection.broken) subscriber.onGap();
          connection.broken = false;
          this.call(host, () => this.deliver(connection, resolve)).catch(reject);
        }),
      close: () => void this.subscribers.delete(connection),
    };
  }

  /** A single message goes missing. Only its sender can make that known, so it must stay well. */
  losesOne(sender, connection) {
    const now = this.clock.now();
    if (this.faultOf(connection.host) !== 'lose a notice' || now < connection.lastLoss + 4000)
      return false;
    for (let ahead = 0; ahead <= 2500; ahead += 100)
      if (this.faultAt(sender.index, now + ahead)) return false;
    connection.lastLoss = now;
    connection.host.workload.record('lost notice');
    return true;
  }

  /** In order, as on one connection. */
  deliver(connection, arrive) {
    const { clock } = this;
    const delay = this.random.between(0, this.faultOf(connection.host) === 'slow' ? TRANSIT : 12);
    const arrival = this.awakeAt(connection.host.index, clock.now() + delay);
    connection.lastArrival = Math.max(connection.lastArrival, arrival);
    clock.setTimer(() => {
      const fault = this.faultOf(connection.host);
      if (fault === 'subscriber killed' && !connection.broken) connection.subscriber.onGap();
      connection.broken ||= ['hang', 'refuse', 'subscriber killed', 'subscriber silent'].includes(
        fault,
      );
      if (!connection.broken) arrive();
    }, connection.lastArrival - clock.now());
  }
}
