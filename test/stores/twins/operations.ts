import { statusOf } from '../../../lib/limits/status.js';
import { MAX_HITS } from '../../../lib/protocol/hit-log.js';
import { ANY_TEXT, ANY_VERSION } from '../../../lib/protocol/ports.js';
import { WINDOW_ACTIONS } from '../../../lib/protocol/window.js';
import { GRID } from './redis-clock.js';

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
  'calendar windows': {
    apply: operation(calendarRequest, sendCounter, 20),
    giveBack: operation(calendarRequest, sendGiveBack, 4),
    clear: operation(() => ({}), sendClear),
  },
  'token buckets and calls that are given back': {
    apply: operation(counterRequest, sendCounter, 3),
    giveBack: operation(counterRequest, sendGiveBack),
  },
  'hit logs': {
    hit: operation(hitRequest, ({ limits, call }, { key, request }) =>
      limits.hit(key, request, call),
    ),
  },
  marks: {
    set: operation(
      markRequest,
      ({ marks, call }, { name, id, ttl }) => marks.set(name, id, ttl, call),
      3,
    ),
    list: operation(markRequest, ({ marks, call }, { name }) => marks.list(name, call)),
  },
  texts: {
    write: operation(
      textRequest,
      ({ texts, call }, { name, text, ttl, expected }) =>
        texts.write(name, text, ttl, expected, call),
      2,
    ),
    read: operation(textRequest, ({ texts, call }, { name }) => texts.read(name, call)),
  },
  locks: lockOperations([1]),
  permits: lockOperations([3, 3, 3, 3, 3, 3, 2, 1]),
};

function lockOperations(permitCounts) {
  const draw = (random) => lockRequest(random, permitCounts);
  return {
    acquire: operation(draw, sendAcquire, 3),
    isWanted: operation(nothing, ({ locks, call }) => locks.isWanted('k', call)),
    read: operation(nothing, ({ locks, call }) => locks.read('k', call)),
    extend: operation(draw, (side, { caller, ttl }) =>
      side.locks.extend('k', tokenOf(side, caller, 'held'), ttl, side.call),
    ),
    release: operation(
      draw,
      (side, { caller, holdFor, role }) =>
        side.locks.release('k', tokenOf(side, caller, role), holdFor, side.call),
      2,
    ),
  };
}

function operation(draw, send, weight = 1) {
  return { draw, send, weight };
}

function nothing() {
  return {};
}

function markRequest(random) {
  const name = random.pick(['holders', 'k:ü']);
  return { name, id: random.between(0, 3), ttl: random.pick([0, 100, 500, 5000]) };
}

function textRequest(random) {
  const texts = ['', 'ü"', '\ud800', 'long'.repeat(300)];
  return {
    name: random.pick(['modes', 'k:ü']),
    text: random.pick(texts),
    ttl: random.pick([0, 100, 5000, Infinity]),
    expected: random.pick([...texts, undefined, ANY_TEXT]),
  };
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
    unusableVersion: random.pick([0, 0, ANY_VERSION, 1, 2, 3]),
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

/** The periods are short, and a node's clock may be a period off. */
function calendarRequest(random) {
  const request = { ...windowRequest(random).request, window: 1, sliding: false };
  return { key: 'calendar', request, periodsOff: random.pick([0, 0, 0, 0, -1, 1]) };
}

async function sendClear({ limits, call }) {
  for (let cursor = await limits.clear(undefined, call); cursor;)
    cursor = await limits.clear(cursor, call);
}

function counterRequest(random) {
  const kind = random.pick([{ burst: 1 }, { burst: 4 }, { sliding: true }, {}]);
  const request = {
    ...windowRequest(random).request,
    limit: random.pick([3, 3, 3, 7, 0]),
    window: 2000,
    sliding: false,
    sparesRefusals: true,
    ...kind,
  };
  return { key: JSON.stringify(kind), request };
}

async function sendCounter({ limits, grants, call }, { key, request, periodsOff }) {
  if (periodsOff !== undefined) {
    const { now } = await limits.apply('time', { ...request, action: 'peek' }, call);
    const from = (Math.floor(now / 1500) + periodsOff) * 1500;
    request = { ...request, period: { from, to: from + 1500 } };
  }
  const reading = await limits.apply(key, request, call);
  if (request.action === 'consume' && reading.allowed) {
    const countedUntil = statusOf(reading, request, true, reading.now).resetAt.getTime();
    grants.set(key, { ...request, action: 'refund', countedUntil });
  }
  return reading;
}

/** Gives back the last call that the key allowed, which may be windows ago. */
function sendGiveBack({ limits, grants, call }, { key }) {
  return grants.has(key) ? limits.apply(key, grants.get(key), call) : undefined;
}

function hitRequest(random) {
  const blockFor = random.pick([0, 700]);
  const limit = random.pick([3, 3, 3, 0, MAX_HITS + 1]);
  // Above MAX_HITS, deadlines are rounded to a thousandth of the TTL, which must stay on the grid.
  const ttl = limit > MAX_HITS ? 1000 * GRID : random.pick([0, 1000, 3000, 3000]);
  return { key: `${blockFor} ${limit > MAX_HITS}`, request: { limit, ttl, blockFor } };
}

/** A caller waits with one token until that is granted, and then takes a new one, as `LockService` does. */
function tokenOf({ grants }, caller, role) {
  return 2 ** 51 + 1000 * caller + (grants.get(caller) ?? 0) + (role === 'held' ? 0 : 1);
}

async function sendAcquire(side, { caller, ttl, queue, permits }) {
  const token = tokenOf(side, caller, 'waiting');
  const attempt = await side.locks.acquire('k', token, ttl, queue, side.call, permits);
  if (attempt.fencingToken > 0) side.grants.set(caller, (side.grants.get(caller) ?? 0) + 1);
  return attempt;
}

function lockRequest(random, permitCounts) {
  return {
    caller: random.between(1, 3 + permitCounts[0]),
    role: random.pick(['held', 'held', 'waiting']),
    permits: random.pick(permitCounts),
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
