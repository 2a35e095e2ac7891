import { LOCK_LINGER, MAX_LINE, PLACE_TTL, TURN_TTL } from '../../../protocol/lock-state.js';

/**
 * Locks. `lock-state.ts` has the same rules for the other stores, with the reasons.
 * The line of waiters is a string of places, each a token and a deadline.
 */
export const LOCKS = `
local PLACE = 16

local function fetchLock(key)
  local data = fetch(key, 25)
  if not data or (#data - 25) % PLACE ~= 0 then return 0, 0, 0, '' end
  local owner, heldUntil, fencingToken = unpack('>ddd', data, 2)
  return owner, heldUntil, fencingToken, sub(data, 26)
end

local function keepLock(key, owner, heldUntil, fencingToken, line)
  keep(key, pack('>Bddd', MAGIC, owner, heldUntil, fencingToken) .. line, max(now, heldUntil) + ${LOCK_LINGER})
end

local function replacePlace(line, token, place)
  local at = string.find(line, pack('>d', token), 1, true)
  if not at then return line, false end
  return sub(line, 1, at - 1) .. place .. sub(line, at + PLACE), true
end

local function skipDead(line)
  local first = 1
  while first < #line and unpack('>d', line, first + 8) <= now do first = first + PLACE end
  return sub(line, first), first > 1
end

local function offerTurn(line, heldUntil)
  if heldUntil > now or line == '' then return line, 0 end
  local token, deadline = unpack('>dd', line)
  announce(format('["turn",%.0f]', token))
  return pack('>dd', token, min(deadline, now + ${TURN_TTL})) .. sub(line, PLACE + 1), token
end

function ops.acquire(key, _, _, token, ttl, queue)
  local owner, heldUntil, fencingToken, line = fetchLock(key)
  local place = pack('>dd', token, now + ${PLACE_TTL})
  local waiting, skipped, next
  line, waiting = replacePlace(line, token, place)
  line, skipped = skipDead(line)

  local free = heldUntil <= now
  if free and (line == '' or unpack('>d', line) == token) then
    fencingToken = max(fencingToken + 1, math.floor(now * 1000))
    keepLock(key, token, now + ttl, fencingToken, sub(line, PLACE + 1))
    return pack('>ddd', fencingToken, 0, 0)
  end
  if queue == 1 and not waiting and #line < ${MAX_LINE} * PLACE then line = line .. place end
  if skipped then line, next = offerTurn(line, heldUntil) end
  if queue == 1 or waiting or skipped then keepLock(key, owner, heldUntil, fencingToken, line) end
  return pack('>ddd', 0, (free and unpack('>d', line, 9) or heldUntil) - now, next or 0)
end

function ops.extend(key, _, _, token, ttl)
  local owner, heldUntil, fencingToken, line = fetchLock(key)
  if owner ~= token or heldUntil <= now then return end
  keepLock(key, owner, now + ttl, fencingToken, line)
  return '1'
end

function ops.unlock(key, _, _, token, holdFor)
  local owner, heldUntil, fencingToken, line = fetchLock(key)
  local released, next = owner == token and heldUntil > now, 0
  if released then owner, heldUntil = 0, holdFor > 0 and now + holdFor or 0 end
  if line ~= '' then
    line = replacePlace(line, token, '')
    line = skipDead(line)
    line, next = offerTurn(line, heldUntil)
  end
  keepLock(key, owner, heldUntil, fencingToken, line)
  return pack('>dd', released and 1 or 0, next)
end
`;
