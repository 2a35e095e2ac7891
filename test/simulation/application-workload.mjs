// Adds tenants, transactions, inherited tags and puts to the mixed load. In the history a key has
// its tenant in front, so the checker sees a value that crosses tenants as one from another key.
import { AsyncLocalStorage } from 'node:async_hooks';
import { aroundTransaction } from '../../dist/esm/index.js';
import { KEYS, tagOf, Workload } from './workload.mjs';

const tenantScope = new AsyncLocalStorage();
export const currentTenant = () => tenantScope.getStore();

/** `undefined` is no tenant. */
export const TENANT_PAIRS = [
  [undefined, 'acme'],
  ['acme', 'globex'],
];

/** Longer than the timeouts of L2 and the backplane together. */
const BACKGROUND_WRITE = 2000;
const ROLLBACK = new Error('rolled back');
const nameOf = (tenant, key) => `${tenant ?? ''}:${key}`;
/** A page has no tags of its own. It is built from one key, of its own tenant or of none. */
const pageOf = (key, isShared) => `${isShared ? 'shared ' : ''}page of ${tagOf(key)}`;
const sharingTagWith = (key) => KEYS.filter((other) => tagOf(other) === tagOf(key));

/** What one tenant does on one node. */
class TenantWorkload extends Workload {
  constructor(settings, tenant) {
    super({ ...settings, record: (event) => settings.record(this.withFullNames(event)) });
    Object.assign(this, { tenant, tenants: settings.tenants });
    this.serial = 1e6 * settings.tenants.indexOf(tenant);
  }

  withFullNames(event) {
    if (event.type === 'write') return { ...event, keys: this.reachOf(event) };
    return event.key && !event.isShared ? { ...event, key: nameOf(this.tenant, event.key) } : event;
  }

  /** Every entry that a write must end. */
  reachOf({ kind, keys }) {
    const names = (tenant, list) => list.map((key) => nameOf(tenant, key));
    const pages = (isShared) => [...new Set(keys.map((key) => pageOf(key, isShared)))];
    if (kind !== 'clear' && !kind.endsWith('ByTag')) return names(this.tenant, keys);
    const own = [...keys, ...pages(false), ...(kind === 'clear' ? pages(true) : [])];
    if (this.tenant !== undefined) return names(this.tenant, own);
    return kind === 'clear'
      ? this.tenants.flatMap((tenant) => names(tenant, own))
      : [...names(undefined, own), ...this.tenants.flatMap((one) => names(one, pages(true)))];
  }

  step() {
    const { random } = this;
    if (random.chance(0.65)) return super.step();
    const action = random.chance(2 * this.writeShare) ? random.pick(['put', 'transact']) : 'page';
    return this.run(action, random.pick(KEYS));
  }

  nextId() {
    return `${this.id}/${this.serial++}`;
  }

  pause() {
    return this.sleep(this.random.between(0, 120));
  }

  async page(key, began) {
    const { cache } = this.node;
    const isShared = this.random.chance(0.3);
    const page = pageOf(key, isShared);
    const loadPart = async () => {
      const value = this.nextId();
      this.record('load', { key: nameOf(undefined, key), isShared, value });
      await this.pause();
      this.record('loaded', { value });
      return value;
    };
    const factory = async () => {
      const value = this.nextId();
      this.record('load', {
        key: page,
        value,
        part: nameOf(isShared ? undefined : this.tenant, key),
      });
      let failed = true;
      try {
        await (isShared
          ? cache.getOrSet(key, loadPart, { tags: [tagOf(key)], tenant: false })
          : this.getOrSet(key, this.now()));
        await this.pause();
        failed = false;
        return value;
      } finally {
        this.record('loaded', { value, failed });
      }
    };
    const { value, stale } = await cache.getOrSetEntry(page, factory, { inheritTags: true });
    this.record('read', { key: page, began, value, stale });
  }

  /** The steps of `@CachePut`, around a method that changes the database half-way through. */
  async put(key, began) {
    const finish = await this.beginPut(key);
    await this.pause();
    const change = { kind: 'put', keys: [key], write: this.nextId(), wasPut: true };
    this.commit(change);
    await this.pause();
    this.record('loaded', { value: change.write });
    await finish(change.write);
    await this.resolve([change], began);
  }

  async beginPut(key) {
    const { resolver, tenants, writer } = this.node.engine;
    const options = resolver.resolve({ tags: [tagOf(key)] });
    const put = writer.beginPut(tenants.storedName(key, options), options);
    await put.ready;
    return (value) => writer.finishPut(put, value, options);
  }

  /** The database takes the change. A put's value is as old as this moment, like a load's. */
  commit(change) {
    this.record('write', { ...change, began: this.now(), hasSteps: true });
    if (change.kind === 'put') this.record('load', { key: change.keys[0], value: change.write });
  }

  /** Neither a put nor a transaction says whether L2 has confirmed it. */
  async resolve(changes, began) {
    const isSeenByAll = this.wasSmoothSince(began);
    for (const { write } of changes) this.record('written', { write, synced: false, isSeenByAll });
    // A fenced write that got no ticket goes on in the background, and is not pending until that has failed.
    const isInBackground = this.now() < this.failedAt + BACKGROUND_WRITE;
    const isFenced = ({ wasPut, kind }) => wasPut || kind === 'set';
    if (isInBackground && changes.some(isFenced)) await this.sleep(BACKGROUND_WRITE);
    this.unsettled.push(...changes.map(({ write }) => write));
    this.observe();
  }

  async transact(key, began) {
    const { random } = this;
    const changes = [];
    const commits = random.chance(0.7);
    await aroundTransaction(async () => {
      for (let left = random.between(1, 3); left > 0; left--) {
        const target = random.chance(0.6) ? key : random.pick(KEYS);
        if (random.chance(0.2)) await this.rollBackToSavepoint(target, changes);
        else await this.changeInside(target, changes);
        if (random.chance(0.5)) await this.readInside(target, changes);
        await this.pause();
      }
      for (const change of changes) {
        if (!commits) undo(change);
        this.commit(change);
        if (change.kind === 'put') this.record('loaded', { value: change.write });
        if (hasValue(change)) this.record('committed', { value: change.write });
      }
      if (!commits) throw ROLLBACK;
    }).catch(unlessRollback);
    await this.resolve(changes, began);
  }

  rollBackToSavepoint(key, changes) {
    return aroundTransaction(async () => {
      undo(await this.changeInside(key, changes));
      throw ROLLBACK;
    }).catch(unlessRollback);
  }

  async changeInside(key, changes) {
    const { cache } = this.node;
    const write = this.nextId();
    const calls = {
      set: () => cache.set(key, write, { tags: [tagOf(key)] }),
      put: async () => (await this.beginPut(key))(write),
      delete: () => cache.delete(key),
      expire: () => cache.expire(key),
      deleteByTag: () => cache.deleteByTag(tagOf(key)),
    };
    const kind = this.random.pick(Object.keys(calls));
    const keys = kind === 'deleteByTag' ? sharingTagWith(key) : [key];
    const change = { kind, write, keys, wasPut: kind === 'put' };
    if (hasValue(change)) this.record('uncommitted', { value: write });
    await calls[kind]();
    // An expired value may still be served as stale.
    if (kind !== 'expire')
      for (const earlier of changes) if (change.keys.includes(earlier.keys[0])) undo(earlier);
    changes.push(change);
    return change;
  }

  async readInside(key, changes) {
    const { cache } = this.node;
    const last = changes.findLast(({ keys }) => keys.includes(key));
    const expected = hasValue(last) ? last.write : undefined;
    this.record('read inside', { expected, value: await cache.get(key) });
    const row = this.nextId();
    this.record('uncommitted', { value: row });
    const value = await cache.getOrSet(key, () => row, { tags: [tagOf(key)] });
    this.record('read inside', { expected: row, value });
  }
}

const hasValue = ({ kind }) => kind === 'set' || kind === 'put';

/** The value must never be seen, and its key is deleted. */
function undo(change) {
  if (hasValue(change)) change.kind = 'delete';
}

function unlessRollback(error) {
  if (error !== ROLLBACK) throw error;
}

/** Stands in for a `Workload`. The node's `tenant` option must be `currentTenant`. */
export class ApplicationWorkload {
  constructor(settings) {
    this.random = settings.random;
    this.parts = settings.tenants.map((tenant) => new TenantWorkload(settings, tenant));
    this.record = this.parts[0].record;
  }

  get running() {
    return this.parts.reduce((sum, { running }) => sum + running, 0);
  }

  observe() {
    for (const part of this.parts) part.observe();
  }

  /** One tenant is busier, because races need calls on one entry. */
  step() {
    const part = this.parts[Number(this.random.chance(0.3))];
    return tenantScope.run(part.tenant, () => part.step());
  }

  readAll() {
    const part = this.random.pick(this.parts);
    return tenantScope.run(part.tenant, () => part.readAll());
  }

  get(...args) {
    return Promise.all(
      this.parts.map((part) => tenantScope.run(part.tenant, () => part.get(...args))),
    );
  }
}
