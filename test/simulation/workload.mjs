// The mixed load of the simulation and the chaos run. It records what it does, for the checker.

export const KEYS = ['a:0', 'a:1', 'b:2', 'b:3'];
export const TTL = 8000;
export const TOUCH_TTL = 1000;
export const LOCK_TIMEOUT = 4000;
export const RULE = { limit: 3, window: 2000, onStoreError: 'deny' };
export const DEFAULTS = {
  ttl: TTL,
  lockTimeout: LOCK_TIMEOUT,
  failSafe: { maxAge: '1m', throttle: 500 },
};

export const tagOf = (key) => `t${KEYS.indexOf(key) % 2}`;

/** Mulberry32. */
export function seededRandom(seed) {
  let state = seed;
  const next = () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
  return {
    chance: (share) => next() < share,
    between: (low, high) => low + Math.floor(next() * (high - low + 1)),
    pick: (list) => list[Math.floor(next() * list.length)],
  };
}

const READ_OPTIONS = [
  {},
  {},
  {},
  { failSafe: false },
  { staleWhileRevalidate: 3000 },
  { eagerRefresh: 0.2 },
  { softTimeout: 80 },
  { l1: false },
];

export class Workload {
  serial = 0;
  running = 0;
  failedAt = -Infinity;
  /** Writes that have resolved, and that the node may still have to replay. */
  unsettled = [];

  /** `now` must be one clock for all nodes. `writeShare` sets how long values live. */
  constructor({
    id,
    node,
    random,
    now,
    sleep,
    record,
    writeShare,
    untagged = [],
    deletesPrefixes = true,
  }) {
    Object.assign(this, { id, node, random, now, sleep, writeShare, deletesPrefixes });
    this.tagsOf = (key) => (untagged.includes(key) ? [] : [tagOf(key)]);
    this.record = (type, fields) => record({ type, node: id, at: now(), ...fields });
    node.cache.on('l2Error', () => this.record('trouble'));
    node.cache.on('breaker', ({ target }) => target === 'l2' && this.record('trouble'));
    node.cache.on('backplaneError', () => this.record('backplane failed'));
    for (const type of ['l2Error', 'backplaneError', 'breaker'])
      node.cache.on(type, () => (this.failedAt = now()));
  }

  /** Whether a write that does not say if it was confirmed must have been. */
  wasSmoothSince(began) {
    const { pendingInvalidations, l2, backplane } = this.node.cache.stats();
    const isClosed = l2.breaker === 'closed' && backplane.breaker === 'closed';
    return this.failedAt < began && pendingInvalidations === 0 && isClosed;
  }

  /** Call it often. */
  observe() {
    const { pendingInvalidations, l2 } = this.node.cache.stats();
    if (pendingInvalidations > 0 || l2.breaker !== 'closed') this.record('trouble');
    if (pendingInvalidations > 0) return;
    for (const write of this.unsettled.splice(0)) this.record('settled', { write });
  }

  async step() {
    const { random } = this;
    const reads = [
      'getOrSet',
      'getOrSet',
      'getOrSet',
      'getOrSet',
      'get',
      'get',
      'getOrSetMany',
      'limit',
      'lock',
    ];
    await this.run(
      random.chance(this.writeShare) ? 'write' : random.pick(reads),
      random.pick(KEYS),
    );
  }

  /** Reads every key, and loads at most one. */
  readAll() {
    const loaded = this.random.pick(KEYS);
    return Promise.all(KEYS.map((key) => this.run(key === loaded ? 'getOrSet' : 'get', key)));
  }

  async run(action, key) {
    this.running++;
    try {
      await this[action](key, this.now());
    } catch (error) {
      const expected =
        error.message === 'origin down' ||
        (action === 'lock' && /^(Lock|StoreUnavailable)/.test(error.name));
      if (!expected) this.record('error', { message: error.stack });
    }
    this.running--;
  }

  /** One run of a factory, for one key or several. */
  async load(keys) {
    const { random } = this;
    const values = keys.map((key) => ({ key, value: `${this.id}/${this.serial++}` }));
    for (const value of values) this.record('load', value);
    await this.sleep(random.chance(0.05) ? random.between(1000, 5000) : random.between(0, 150));
    const failed = random.chance(0.15);
    for (const { value } of values) this.record('loaded', { value, failed });
    if (failed) throw new Error('origin down');
    return values.map(({ value }) => value);
  }

  async getOrSet(key, began) {
    const tags = this.tagsOf(key);
    const tagsLate = this.random.chance(0.3);
    let own;
    const factory = async (context) => {
      [own] = await this.load([key]);
      context.options.tags = tags;
      return own;
    };
    const options = { ...this.random.pick(READ_OPTIONS), tags: tagsLate ? [] : tags };
    const { mode } = this.node.cache.stats().modes?.cache ?? {};
    const { value, stale } = await this.node.cache.getOrSetEntry(key, factory, options);
    this.record('read', { key, began, value, stale, mode, isOwn: value === own });
  }

  async getOrSetMany(key, began) {
    const factory = async (keys) =>
      new Map((await this.load(keys)).map((value, index) => [keys[index], value]));
    const keys = KEYS.filter((other) => tagOf(other) === tagOf(key));
    const values = await this.node.cache.getOrSetMany(keys, factory, {
      tags: this.tagsOf(key),
      failSafe: false,
    });
    for (const [found, value] of values)
      this.record('read', { key: found, began, value, stale: false });
  }

  async get(key, began, fromL2 = this.random.chance(0.3)) {
    const entry = await this.node.cache.getEntry(key, { allowStale: true, l1: !fromL2 });
    if (entry) this.record('read', { key, began, value: entry.value, stale: entry.stale, fromL2 });
  }

  async write(key, began) {
    const { cache } = this.node;
    const id = `${this.id}/${this.serial++}`;
    const tagged = KEYS.filter((other) => this.tagsOf(other).includes(tagOf(key)));
    if (this.random.chance(0.12)) return this.touch(key, id, began);
    const prefix = key.slice(0, 2);
    const writes = {
      deleteByPrefix: [
        KEYS.filter((other) => other.startsWith(prefix)),
        () => cache.deleteByPrefix(prefix),
      ],
      set: [[key], () => cache.set(key, id, { tags: this.tagsOf(key) })],
      delete: [[key], () => cache.delete(key)],
      expire: [[key], () => cache.expire(key)],
      deleteByTag: [tagged, () => cache.deleteByTag(tagOf(key))],
      expireByTag: [tagged, () => cache.expireByTag(tagOf(key))],
      clear: [KEYS, () => cache.clear()],
    };
    const kind = this.random.chance(0.03)
      ? 'clear'
      : this.random.pick([
          'set',
          'set',
          'delete',
          'delete',
          'expire',
          'deleteByTag',
          'expireByTag',
          this.deletesPrefixes ? 'deleteByPrefix' : 'delete',
        ]);
    const [keys, call] = writes[kind];
    this.record('write', { write: id, kind, keys, began });
    this.record('written', { write: id, ...(await call()) });
    this.unsettled.push(id);
    this.observe();
  }

  /** It does not say whether L2 has confirmed it, and with no entry it changes nothing. */
  async touch(key, id, began) {
    this.record('write', { write: id, kind: 'touch', keys: [key], began, hasSteps: true });
    if (!(await this.node.cache.touch(key, { ttl: TOUCH_TTL }))) return;
    this.record('written', { write: id, synced: false, isSeenByAll: this.wasSmoothSince(began) });
    this.unsettled.push(id);
    this.observe();
  }

  async limit(_key, began) {
    this.record('consume');
    const { allowed, count, resetAt } = await this.node.limiter.consume('limit', RULE);
    this.record('decision', { began, allowed, count, window: resetAt.getTime() });
  }

  async lock() {
    const work = async ({ fencingToken, signal }) => {
      if (signal.aborted) return;
      const leave = () => this.record('left', { fencingToken });
      this.record('entered', { fencingToken });
      signal.addEventListener('abort', leave);
      await this.sleep(this.random.chance(0.1) ? 1500 : this.random.between(0, 30));
      leave();
    };
    await this.node.locks.withLock('lock', work, { ttl: 1000, wait: 1500 });
  }
}
