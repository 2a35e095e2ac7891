import type { HitReading } from '../../protocol/hit-log.js';
import { emptyLock, readLock } from '../../protocol/lock-state.js';
import { decodeLock } from '../../protocol/number-records.js';
import type {
  LimitStore,
  LockAttempt,
  LockRelease,
  LockStore,
  SharedStore,
} from '../../protocol/ports.js';
import { WINDOW_ACTIONS, type WindowReading } from '../../protocol/window.js';
import type { Result } from './batch.js';
import { Batcher } from './batcher.js';
import { RedisNames } from './names.js';
import { RedisBackplane } from './redis-backplane.js';
import { redisEntries } from './redis-entries.js';
import { redisInventory } from './redis-inventory.js';
import { redisLog } from './redis-log.js';
import { redisShards } from './redis-shards.js';
import { redisTexts } from './redis-texts.js';
import { isYes, marksOf, recordOf } from './results.js';
import { scanAll } from './scan.js';
import { checkTarget, endpointsOf } from './target.js';
import { RedisClient } from './transport/client.js';

/** The store behind the `redis` option. */
export function redisStore(target: unknown): SharedStore {
  checkTarget(target);
  const layout = { hasSlots: false };
  return {
    name: 'Redis',
    open({ namespace, sender, announcer = () => sender, timeout, onAnnounce }) {
      const endpoints = endpointsOf(target, timeout);
      layout.hasSlots ||= endpoints.address === undefined;
      const names = new RedisNames(endpoints.keyPrefix + namespace, endpoints.database);
      const client = new RedisClient(endpoints, layout, names.probePrefix);
      const batcher = new Batcher(client, names, { announcer, onAnnounce });
      const log = redisLog(batcher, names.log);
      const entries = redisEntries(client, batcher, names.entryPrefix);
      const shards = redisShards(client, batcher, names);
      return {
        description: endpoints.description,
        entries,
        stamps: entries,
        get shards() {
          return layout.hasSlots ? shards : undefined;
        },
        log,
        limits: redisLimits(client, batcher, names.limitPrefix),
        locks: redisLocks(batcher, names.lockPrefix),
        marks: {
          set: (name, id, ttl, call) =>
            batcher.send('mark', names.ofMarks(name), { id, ttl }, call, marksOf),
          list: (name, call) => batcher.send('marks', names.ofMarks(name), {}, call, marksOf),
        },
        texts: redisTexts(batcher, names.textPrefix),
        inventory: redisInventory(client, batcher, names),
        backplane: {
          name: 'Redis',
          open: (subscriber) => new RedisBackplane(client, names, subscriber),
        },
        announces: true,
        obstacle: () => client.topology.obstacle(),
        close: () => client.close(),
      };
    },
  };
}

function redisLimits(client: RedisClient, batcher: Batcher, prefix: string): LimitStore {
  const readingOf = (result: Result): WindowReading => ({
    allowed: result.number(0) === 1,
    now: result.number(1),
    bucket: result.number(2),
    count: result.number(3),
    previous: result.number(4),
    blockedUntil: result.number(5),
  });
  const hitOf = (result: Result): HitReading => ({
    allowed: result.number(0) === 1,
    now: result.number(1),
    total: result.number(2),
    resetAt: result.number(3),
    retryAt: result.number(4),
  });
  return {
    apply(key, request, call) {
      const { limit, window, sliding, burst, cost, blockFor, period } = request;
      const fields = {
        action: WINDOW_ACTIONS.indexOf(request.action),
        limit,
        window,
        cost,
        blockFor,
        countedUntil: request.countedUntil ?? 0,
        sliding,
        sparesRefusals: request.sparesRefusals ?? false,
        periodFrom: period?.from ?? 0,
        periodTo: period?.to ?? 0,
        burst: burst ?? 0,
      };
      const operation = burst === undefined ? 'limit' : 'bucket';
      return batcher.send(operation, prefix + key, fields, call, readingOf);
    },
    hit: (key, { limit, ttl, blockFor }, call) =>
      batcher.send('hit', prefix + key, { limit, ttl, blockFor }, call, hitOf),
    clear: (cursor, call) =>
      scanAll(client, prefix, cursor, (key) => client.ask('unlink', [key], call)),
  };
}

function redisLocks(batcher: Batcher, prefix: string): LockStore {
  const attemptOf = (result: Result): LockAttempt => ({
    fencingToken: result.number(0),
    retryIn: result.number(1),
    next: result.number(2),
    otherPermits: result.number(3) || undefined,
  });
  const releaseOf = (result: Result): LockRelease => ({
    released: result.number(0) === 1,
    next: result.number(1),
  });
  return {
    acquire: (key, token, ttl, queue, call, permits = 1) =>
      batcher.send('acquire', prefix + key, { token, ttl, queue, permits }, call, attemptOf),
    extend: (key, token, ttl, call) =>
      batcher.send('extend', prefix + key, { token, ttl }, call, isYes),
    release: (key, token, holdFor, call) =>
      batcher.send('unlock', prefix + key, { token, holdFor }, call, releaseOf),
    isWanted: (key, call) => batcher.send('wanted', prefix + key, {}, call, isYes),
    read: (key, call) =>
      batcher.send('record', prefix + key, {}, call, (result) =>
        readLock(decodeLock(recordOf(result)) ?? emptyLock(), result.now),
      ),
  };
}
