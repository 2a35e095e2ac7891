import { LOCK_LINGER, MAX_LINE, PLACE_TTL, TURN_TTL } from '../../../protocol/lock-state.js';
import { MAX_STORED_NUMBER } from '../../../protocol/stored-number.js';

/**
 * Locks. `lock-state.ts` has the same rules for the other stores, with the reasons, and
 * `records/coordination.ts` the same record. The holders and the line of waiters are each a string
 * of places, and a place is a token and a deadline.
 */
export const LOCKS = `
local PLACE = 16

local function lasts(deadline)
  return deadline > now and deadline < ${MAX_STORED_NUMBER}
end

local function isToken(number)
  return number >= 0 and number <= ${Number.MAX_SAFE_INTEGER}
end

-- The permits, the holders whose leases last, the fencing token and the line.
local function fetchLock(key)
  local data = fetch(key, 25)
  if not data or (#data - 25) % PLACE ~= 0 then return 1, '', 0, '' end
  local owner, heldUntil, fencingToken = unpack('>ddd', data, 2)
  if not isToken(fencingToken) then fencingToken = 0 end
  if not (owner < 0) then return 1, lasts(heldUntil) and sub(data, 2, 17) or '', fencingToken, sub(data, 26) end
  local holders, from = {}, 26
  while from < #data do
    local mark, deadline = unpack('>dd', data, from)
    if not (mark < 0) then break end
    if lasts(deadline) then holders[#holders + 1] = pack('>dd', -1 - mark, deadline) end
    from = from + PLACE
  end
  return -owner, table.concat(holders), fencingToken, sub(data, from)
end

local function keepLock(key, permits, holders, fencingToken, line)
  local owner, heldUntil = 0, 0
  if permits ~= 1 then
    local marked = {}
    for from = 1, #holders, PLACE do
      local token, deadline = unpack('>dd', holders, from)
      marked[#marked + 1], heldUntil = pack('>dd', -1 - token, deadline), max(heldUntil, deadline)
    end
    owner, line = -permits, table.concat(marked) .. line
  elseif holders ~= '' then
    owner, heldUntil = unpack('>dd', holders)
  end
  keep(key, pack('>Bddd', MAGIC, owner, heldUntil, fencingToken) .. line, max(now, heldUntil) + ${LOCK_LINGER})
end

-- The places with the token's replaced, and how many stand before it. nil if it has none.
local function replacePlace(places, token, place)
  local from = places ~= '' and string.find(places, pack('>d', token), 1, true)
  if not from then return places, nil end
  return sub(places, 1, from - 1) .. place .. sub(places, from + PLACE), (from - 1) / PLACE
end

local function skipDead(line)
  local first = 1
  while first < #line do
    local token, deadline = unpack('>dd', line, first)
    if isToken(token) and lasts(deadline) then break end
    first = first + PLACE
  end
  return sub(line, first), first - 1
end

local function offerTurn(line, free)
  if free <= 0 or line == '' then return line, 0 end
  local token, deadline = unpack('>dd', line)
  announce(format('["turn",%.0f]', token))
  return pack('>dd', token, min(deadline, now + ${TURN_TTL})) .. sub(line, PLACE + 1), token
end

function ops.acquire(key, _, _, token, ttl, queue, permits)
  local stored, holders, fencingToken, line = fetchLock(key)
  if stored ~= permits and (holders ~= '' or skipDead(line) ~= '') then return pack('>dddd', 0, 0, 0, stored) end
  local place, position, skipped, next = pack('>dd', token, now + ${PLACE_TTL}), nil, 0, 0
  if line ~= '' then
    line, position = replacePlace(line, token, place)
    line, skipped = skipDead(line)
  end

  local free = permits - #holders / PLACE
  if (position and position - skipped / PLACE or #line / PLACE) < free then
    fencingToken = max(fencingToken + 1, math.floor(now * 1000))
    if line ~= '' then line, next = offerTurn((skipDead((replacePlace(line, token, '')))), free - 1) end
    keepLock(key, permits, holders .. pack('>dd', token, now + ttl), fencingToken, line)
    return pack('>dddd', fencingToken, 0, next, 0)
  end
  if queue == 1 and not position and #line < ${MAX_LINE} * PLACE then line = line .. place end
  if skipped > 0 then line, next = offerTurn(line, free) end
  if queue == 1 or position or skipped > 0 then keepLock(key, permits, holders, fencingToken, line) end
  local retryAt = INFINITY
  if free > 0 then
    retryAt = unpack('>d', line, 9)
  else
    for from = 9, #holders, PLACE do retryAt = min(retryAt, (unpack('>d', holders, from))) end
  end
  return pack('>dddd', 0, retryAt - now, next, 0)
end

function ops.extend(key, _, _, token, ttl)
  local permits, holders, fencingToken, line = fetchLock(key)
  local extended, position = replacePlace(holders, token, pack('>dd', token, now + ttl))
  if not position then return end
  keepLock(key, permits, extended, fencingToken, line)
  return '1'
end

function ops.wanted(key)
  local _, _, _, line = fetchLock(key)
  return skipDead(line) ~= '' and '1' or ''
end

function ops.unlock(key, _, _, token, holdFor)
  local permits, holders, fencingToken, line = fetchLock(key)
  local others, position = replacePlace(holders, token, holdFor > 0 and pack('>dd', 0, now + holdFor) or '')
  local next = 0
  if line ~= '' then
    line = replacePlace(line, token, '')
    line = skipDead(line)
    line, next = offerTurn(line, permits - #others / PLACE)
  end
  keepLock(key, permits, others, fencingToken, line)
  return pack('>dd', position and 1 or 0, next)
end
`;
