import { ANY_VERSION } from '../../../lib/protocol/ports.js';
import { WINDOW_ACTIONS } from '../../../lib/protocol/window.js';

/**
 * The operations that both stores are sent, by the part of a store that they try.
 * To add one, add a line: `draw` picks its arguments, and `send` gets them for each store in turn.
 */
export const OPERATIONS = {
  'entries, leases and the log': {
    read: operation(entryKey, ({ entries, call }, { key }) => entries.read(key, call)),
    claim: operation(claim, sendClaim, 4),
    renew: operation(load, (side, { key, token }) =>
      side.entries.renew(key, grantOf(side, key, token), side.call),
    ),
    release: operation(load, ({ entries, call }, { key, token, keepTicket }) =>
      entries.release(key, token, keepTicket, call),
    ),
    fill: operation(
      load,
      (side, { key, token, entry, tags }) =>
        side.entries.fill(key, entry, grantOf(side, key, token), tags, side.call),
      3,
    ),
    write: operation(write, ({ entries, call }, { key, entry }) => entries.write(key, entry, call)),
    invalidate: operation(write, ({ entries, call }, { key, mode }) =>
      entries.invalidate(key, mode, call),
    ),
    add: operation(write, ({ entries, call }, { key, entry, replace }) =>
      entries.add(key, entry, replace, call),
    ),
    increment: operation(write, ({ entries, call }, { key, entry, replace }) =>
      entries.increment(key, { ...entry, count: 2 }, replace, call),
    ),
    touch: operation(write, ({ entries, call }, { key, entry, replace }) =>
      entries.touch(key, { ...entry, version: replace }, call),
    ),
    pull: operation(entryKey, ({ entries, call }, { key }) => entries.pull(key, call)),
    purge: operation(nothing, sendPurge),
    position: operation(nothing, ({ log, call }) => log.position(call)),
    append: operation(tagChange, ({ log, call }, { tag, mode }) =>
      log.append(tag, mode, 1000, call),
    ),
    restart: operation(nothing, ({ log, call }) => log.restart(call)),
    since: operation(load, sendSince),
    supersedes: operation(load, (side, { key, token, tags }) =>
      side.log.supersedes(grantOf(side, key, token).logPosition, tags, side.call),
    ),
  },
  limits: {
    apply: operation(windowRequest, ({ limits, call }, { key, request }) =>
      limits.apply(key, request, call),
    ),
  },
  locks: {
    acquire: operation(
      lockRequest,
      ({ locks, call }, { token, ttl, queue }) => locks.acquire('k', token, ttl, queue, call),
      3,
    ),
    extend: operation(lockRequest, ({ locks, call }, { token, ttl }) =>
      locks.extend('k', token, ttl, call),
    ),
    release: operation(
      lockRequest,
      ({ locks, call }, { token, holdFor }) => locks.release('k', token, holdFor, call),
      2,
    ),
  },
};

function operation(draw, send, weight = 1) {
  return { draw, send, weight };
}

function nothing() {
  return {};
}

function entryKey(random) {
  return { key: random.pick(['a', 'a', 'a', 'b']) };
}

function tagChange(random) {
  return { tag: random.pick(['t', 'ü"']), mode: random.pick(['delete', 'expire']) };
}

function write(random) {
  const freshFor = random.pick([100, 1000, 5000, Infinity]);
  const entry = {
    version: random.between(1, 3),
    freshFor,
    keepFor: freshFor + random.pick([0, 2000]),
    count: random.pick([undefined, 1.5]),
    body: Buffer.from(`body ${random.between(0, 999)}`),
  };
  return { ...entryKey(random), ...tagChange(random), entry, replace: random.between(0, 3) };
}

function claim(random) {
  return {
    ...entryKey(random),
    token: random.between(1, 3),
    reject: random.pick([0, 0, ANY_VERSION, 1, 2, 3]),
    takeOverFrom: random.between(0, 3),
  };
}

function load(random) {
  return {
    ...write(random),
    token: random.between(1, 3),
    keepTicket: random.chance(0.5),
    tags: random.pick([[], ['t'], ['ü"', 't']]),
  };
}

function windowRequest(random) {
  const [window, sliding] = [random.pick([1000, 3000]), random.chance(0.5)];
  const request = {
    action: random.chance(0.7) ? 'consume' : random.pick([...WINDOW_ACTIONS]),
    limit: random.pick([2, 5]),
    window,
    sliding,
    cost: random.pick([1, 1, 2, 6]),
    blockFor: random.pick([0, 0, 1500]),
  };
  return { key: `${window} ${sliding}`, request };
}

function lockRequest(random) {
  return {
    token: random.between(1, 4),
    ttl: random.pick([100, 500, 2000]),
    queue: random.chance(0.7),
    holdFor: random.pick([0, 0, 400]),
  };
}

/** What the token's last claim on the key was given by this store. */
function grantOf({ grants, start }, key, token) {
  return grants.get(`${key} ${token}`) ?? { token, ticket: token, logPosition: start };
}

async function sendClaim({ entries, grants, call }, { key, ...request }) {
  const state = await entries.claim(key, request, call);
  const { token } = request;
  if (state.ticket !== 0)
    grants.set(`${key} ${token}`, { token, ticket: state.ticket, logPosition: state.position });
  return state;
}

async function sendPurge({ entries, log, call }) {
  const { generation } = await log.position(call);
  let cursor;
  do cursor = await entries.purge(generation, cursor, call);
  while (cursor !== undefined);
}

/** Stores may page the log as they like, and may leave out a change that a later one repeats. */
async function sendSince(side, { key, token }) {
  const latest = {};
  let page = grantOf(side, key, token).logPosition;
  do {
    page = await side.log.since(page, side.call);
    for (const { mode, tag, epoch } of page.changes) latest[`${mode} ${tag}`] = epoch;
  } while (page.more);
  return { ...page, changes: latest };
}
