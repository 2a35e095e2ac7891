import { MAX_HITS } from '../../../protocol/hit-log.js';
import { MAX_STORED_NUMBER } from '../../../protocol/stored-number.js';
import { LATEST } from '../../../protocol/token-bucket.js';
import { WINDOW_ACTIONS } from '../../../protocol/window.js';

/**
 * Rate limits. `window.ts`, `token-bucket.ts` and `hit-log.ts` have the same rules for the other
 * stores, with the reasons.
 */
export const LIMITS = `
local CONSUME, PEEK, REFUND, RESET = ${WINDOW_ACTIONS.map((_, index) => index).join(', ')}
local moment = math.floor(now)
-- A record is a mark and numbers of 8 bytes: four for a counter, and three before the hits of a hit log.
local NUMBERS_AT, COUNTER_SIZE, HITS_AT = 2, 33, 26

local function arePlausible(a, b, c, d)
  return a >= 0 and b >= 0 and c >= 0 and d >= 0 and a + b + c + d < ${MAX_STORED_NUMBER}
end

local function fetchCounter(key)
  local data = fetch(key, COUNTER_SIZE)
  if data then
    local bucket, count, previous, blockedUntil = unpack('>dddd', data, NUMBERS_AT)
    if arePlausible(bucket, count, previous, blockedUntil) then return bucket, count, previous, blockedUntil end
  end
  return 0, 0, 0, 0
end

-- Whether the cost fits, then the count and the end of the block.
local function judge(op, capacity, left, countsRefusals, count, blockedUntil)
  local cost, blockFor, blocked = op.cost, op.blockFor, moment < blockedUntil
  local allowed = not blocked and cost <= left
  if op.action == CONSUME then
    if allowed or countsRefusals and (left <= 0 or cost <= left) then count = count + cost end
    if not allowed and (left <= 0 or cost <= capacity) and not blocked and blockFor > 0 then blockedUntil = moment + blockFor end
  end
  return allowed and 1 or 0, count, blockedUntil
end

function do_limit(key, op)
  local action, limit, window, sliding, from, to = op.action, op.limit, op.window, op.sliding, op.periodFrom, op.periodTo
  local current = math.floor(moment / window)
  local following = current + 1
  if to > from then
    if moment < from or moment >= to then return pack('>dddddd', 0, moment, 0, 0, 0, 0) end
    current, following = to - 1, to + 2 * (to - from)
  end
  local bucket, count, previous, blockedUntil = fetchCounter(key)
  if bucket < current or bucket > following then
    bucket, count, previous = current, 0, bucket == current - 1 and count or 0
  end
  if action == RESET then count, previous, blockedUntil = 0, 0, 0 end
  if action == REFUND then
    local cost, countedUntil = op.cost, op.countedUntil
    if countedUntil == 0 or countedUntil == (bucket + 1) * window then count = max(0, count - cost)
    elseif countedUntil == bucket * window then previous = max(0, previous - cost) end
  end

  local left, allowed = limit - count
  if sliding == 1 then
    left = left - math.ceil(previous * min(window, (bucket + 1) * window - moment) / window)
  end
  allowed, count, blockedUntil = judge(op, limit, left, sliding + op.sparesRefusals == 0, count, blockedUntil)
  if action ~= PEEK then
    keep(key, pack('>Bdddd', MAGIC, bucket, count, previous, blockedUntil),
      max((bucket + 1 + sliding) * window, blockedUntil))
  end
  return pack('>dddddd', allowed, moment, bucket, count, previous, blockedUntil)
end

function do_bucket(key, op)
  local action, limit, window, burst = op.action, op.limit, op.window, op.burst
  local refilled, count, parts, blockedUntil = fetchCounter(key)
  if moment > refilled then
    parts, refilled = parts + (moment - refilled) * limit, moment
  elseif moment < refilled - window then
    refilled = moment
  end
  if action == RESET then count, blockedUntil = 0, 0 end
  if action == REFUND then
    local cost, countedUntil = op.cost, op.countedUntil
    local owed = countedUntil == 0 and math.huge or max(0, countedUntil - moment) * limit
    if owed >= cost * window then count = count - cost else parts = parts + owed end
  end
  local tokens, allowed = math.floor(parts / window)
  if tokens >= count then count, parts = 0, 0 else count, parts = count - tokens, max(0, parts - tokens * window) end

  allowed, count, blockedUntil = judge(op, burst, (limit == 0 and 0 or burst) - count, false, count, blockedUntil)
  if action ~= PEEK then
    local fullAt = refilled + (count * window - parts) / (limit == 0 and 1 or limit)
    if fullAt > ${LATEST} then fullAt = ${LATEST} end
    keep(key, pack('>Bdddd', MAGIC, refilled, count, parts, blockedUntil),
      max(math.ceil(fullAt / 1000) * 1000, blockedUntil))
  end
  return pack('>dddddd', allowed, moment, refilled, count, parts, blockedUntil)
end

local HIT = 16

local function addHit(hits, limit, ttl)
  local step = limit > ${MAX_HITS} and max(1, math.ceil(ttl / ${MAX_HITS})) or 1
  local deadline, last = math.ceil((moment + ttl) / step) * step, #hits
  while last > 0 do
    local other, count = unpack('>dd', hits, last - HIT + 1)
    if other == deadline then return sub(hits, 1, last - HIT) .. pack('>dd', other, count + 1) .. sub(hits, last + 1) end
    if other < deadline then break end
    last = last - HIT
  end
  return sub(hits, 1, last) .. pack('>dd', deadline, 1) .. sub(hits, last + 1)
end

-- The end of the window, that of the block, the total, and the hits that still count.
local function fetchHitLog(key)
  local data = fetch(key, HITS_AT - 1)
  if not data or (#data + 1 - HITS_AT) % HIT ~= 0 then return 0, 0, 0, '' end
  local resetAt, blockedUntil, total = unpack('>ddd', data, NUMBERS_AT)
  if not arePlausible(resetAt, blockedUntil, total, 0) then return 0, 0, 0, '' end
  for first = HITS_AT, #data, HIT do
    local deadline, count = unpack('>dd', data, first)
    if not arePlausible(deadline, count, total - count, 0) then return 0, 0, 0, '' end
    if deadline > moment then return resetAt, blockedUntil, total, sub(data, first) end
    total = total - count
  end
  return resetAt, blockedUntil, 0, ''
end

function do_hit(key, op)
  local limit, ttl, blockFor = op.limit, op.ttl, op.blockFor
  local resetAt, blockedUntil, total, hits = fetchHitLog(key)
  if resetAt <= moment then resetAt = moment + ttl end

  local allowed, retryAt, unrecorded = true, 0, 0
  if blockFor == 0 then
    if total >= limit then
      allowed, retryAt, unrecorded = false, hits ~= '' and unpack('>d', hits) or resetAt, 1
    else
      hits, total = addHit(hits, limit, ttl), total + 1
    end
  else
    if blockedUntil > 0 and blockedUntil <= moment then blockedUntil, total, hits = 0, 0, '' end
    if blockedUntil == 0 then
      hits, total = addHit(hits, limit, ttl), total + 1
      if total > limit then blockedUntil = moment + blockFor end
    end
    allowed, retryAt = blockedUntil == 0, blockedUntil
  end
  keep(key, pack('>Bddd', MAGIC, resetAt, blockedUntil, total) .. hits,
    max(resetAt, blockedUntil, hits ~= '' and unpack('>d', hits, #hits - HIT + 1) or 0))
  return pack('>ddddd', allowed and 1 or 0, moment, total + unrecorded, resetAt, retryAt)
end
`;
