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

local function arePlausible(a, b, c, d)
  return a >= 0 and b >= 0 and c >= 0 and d >= 0 and a + b + c + d < ${MAX_STORED_NUMBER}
end

local function fetchCounter(key)
  local data = fetch(key, 33)
  if data then
    local bucket, count, previous, blockedUntil = unpack('>dddd', data, 2)
    if arePlausible(bucket, count, previous, blockedUntil) then return bucket, count, previous, blockedUntil end
  end
  return 0, 0, 0, 0
end

-- Whether the cost fits, then the count and the end of the block.
local function judge(action, cost, blockFor, capacity, left, countsRefusals, count, blockedUntil)
  local blocked = moment < blockedUntil
  local allowed = not blocked and cost <= left
  if action == CONSUME then
    if allowed or countsRefusals and (left <= 0 or cost <= left) then count = count + cost end
    if not allowed and (left <= 0 or cost <= capacity) and not blocked and blockFor > 0 then blockedUntil = moment + blockFor end
  end
  return allowed and 1 or 0, count, blockedUntil
end

function ops.limit(key, _, _, action, limit, window, sliding, cost, blockFor, spares, countedUntil, from, to)
  local current = math.floor(moment / window)
  local following = current + 1
  if to then
    if moment < from or moment >= to then return pack('>dddddd', 0, moment, 0, 0, 0, 0) end
    current, following = to - 1, to + 2 * (to - from)
  end
  local bucket, count, previous, blockedUntil = fetchCounter(key)
  if bucket < current or bucket > following then
    bucket, count, previous = current, 0, bucket == current - 1 and count or 0
  end
  if action == RESET then count, previous, blockedUntil = 0, 0, 0 end
  if action == REFUND then
    if countedUntil == 0 or countedUntil == (bucket + 1) * window then count = max(0, count - cost)
    elseif countedUntil == bucket * window then previous = max(0, previous - cost) end
  end

  local left, allowed = limit - count
  if sliding == 1 then
    left = left - math.ceil(previous * min(window, (bucket + 1) * window - moment) / window)
  end
  allowed, count, blockedUntil = judge(action, cost, blockFor, limit, left, sliding + spares == 0, count, blockedUntil)
  if action ~= PEEK then
    keep(key, pack('>Bdddd', MAGIC, bucket, count, previous, blockedUntil),
      max((bucket + 1 + sliding) * window, blockedUntil))
  end
  return pack('>dddddd', allowed, moment, bucket, count, previous, blockedUntil)
end

function ops.bucket(key, _, _, action, limit, window, burst, cost, blockFor, _, countedUntil)
  local refilled, count, parts, blockedUntil = fetchCounter(key)
  if moment > refilled then
    parts, refilled = parts + (moment - refilled) * limit, moment
  elseif moment < refilled - window then
    refilled = moment
  end
  if action == RESET then count, blockedUntil = 0, 0 end
  if action == REFUND then
    local owed = countedUntil == 0 and INFINITY or max(0, countedUntil - moment) * limit
    if owed >= cost * window then count = count - cost else parts = parts + owed end
  end
  local tokens, allowed = math.floor(parts / window)
  if tokens >= count then count, parts = 0, 0 else count, parts = count - tokens, max(0, parts - tokens * window) end

  allowed, count, blockedUntil = judge(action, cost, blockFor, burst, (limit == 0 and 0 or burst) - count, false, count, blockedUntil)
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
  local data = fetch(key, 25)
  if not data or (#data - 25) % HIT ~= 0 then return 0, 0, 0, '' end
  local resetAt, blockedUntil, total = unpack('>ddd', data, 2)
  if not arePlausible(resetAt, blockedUntil, total, 0) then return 0, 0, 0, '' end
  for first = 26, #data, HIT do
    local deadline, count = unpack('>dd', data, first)
    if not arePlausible(deadline, count, total - count, 0) then return 0, 0, 0, '' end
    if deadline > moment then return resetAt, blockedUntil, total, sub(data, first) end
    total = total - count
  end
  return resetAt, blockedUntil, 0, ''
end

function ops.hit(key, _, _, limit, ttl, blockFor)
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
