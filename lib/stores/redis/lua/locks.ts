import { LOCK_LINGER, MAX_LINE, PLACE_TTL, TURN_TTL } from '../../../protocol/lock-state.js';
import { MAX_STORED_NUMBER } from '../../../protocol/stored-number.js';

/**
 * Locks. `lock-state.ts` has the same rules for the other stores, with the reasons, and
 * `number-records.ts` the same record. The holders and the line of waiters are each a string
 * of places, and a place is a token and a deadline. Holders are kept in the order of their deadlines,
 * so that no call looks at each of them.
 */
export const LOCKS = `
-- The size of a place, and how far its deadline is from its start.
local PLACE, DEADLINE = 16, 8
-- A record is a mark, one place for a lone holder, the fencing token, and then the other places.
local OWNER_AT, PLACES_AT = 2, 26
-- After this many leases that last, the later ones are taken to last too.
local CHECKED = 16

local function lasts(deadline)
  return deadline > now and deadline < ${MAX_STORED_NUMBER}
end

local function isToken(number)
  return number >= 0 and number <= ${Number.MAX_SAFE_INTEGER}
end

-- Where the first place from \`first\` on stands for which the test fails. It holds for all before.
local function search(places, first, test)
  local low, high = 0, (#places - first + 1) / PLACE
  while low < high do
    local middle = math.floor((low + high) / 2)
    if test(unpack('>dd', places, first + middle * PLACE)) then low = middle + 1 else high = middle end
  end
  return first + low * PLACE
end

local function isMark(token)
  return token < 0
end

-- With several permits, a holder is stored by a negative mark in place of its token.
local function markOf(token, permits)
  return permits == 1 and token or -1 - token
end

-- The permits, the holders whose leases last, the fencing token, the line, and a time by which all leases end.
local function fetchLock(key)
  local data = fetch(key, PLACES_AT - 1)
  if not data or (#data + 1 - PLACES_AT) % PLACE ~= 0 then return 1, '', 0, '', 0 end
  local owner, heldUntil, fencingToken = unpack('>ddd', data, OWNER_AT)
  if not isToken(fencingToken) then fencingToken = 0 end
  if not (owner < 0) then return 1, lasts(heldUntil) and sub(data, OWNER_AT, OWNER_AT + PLACE - 1) or '', fencingToken, sub(data, PLACES_AT), 0 end
  local live, from, lineAt = {}, PLACES_AT, search(data, PLACES_AT, isMark)
  while from < lineAt and #live < CHECKED do
    if lasts((unpack('>d', data, from + DEADLINE))) then live[#live + 1] = sub(data, from, from + PLACE - 1) end
    from = from + PLACE
  end
  return -owner, table.concat(live) .. sub(data, from, lineAt - 1), fencingToken, sub(data, lineAt), lasts(heldUntil) and heldUntil or 0
end

local function addHolder(holders, mark, deadline)
  local at = holders == '' and 1 or search(holders, 1, function(_, other) return other <= deadline end)
  return sub(holders, 1, at - 1) .. pack('>dd', mark, deadline) .. sub(holders, at)
end

-- Release 0.2 keeps holders in no order, so the last one's deadline need not be the latest.
local function keepLock(key, permits, holders, fencingToken, line, heldUntil)
  local owner = permits ~= 1 and -permits or 0
  if holders == '' then
    heldUntil = 0
  elseif permits == 1 then
    owner, heldUntil = unpack('>dd', holders)
    holders = ''
  else
    local last = unpack('>d', holders, #holders - PLACE + 1 + DEADLINE)
    if lasts(last) then heldUntil = max(heldUntil, last) end
  end
  keep(key, pack('>Bddd', MAGIC, owner, heldUntil, fencingToken) .. holders .. line, max(now, heldUntil) + ${LOCK_LINGER})
end

-- The places with the token's replaced, and how many stand before it. nil if it has none.
local function replacePlace(places, token, place)
  local from = places ~= '' and string.find(places, pack('>d', token), 1, true)
  if not from then return places, nil end
  return sub(places, 1, from - 1) .. place .. sub(places, from + PLACE), (from - 1) / PLACE
end

-- The other holders, and whether this one's lease still lasted.
local function removeHolder(holders, mark)
  local others, position = replacePlace(holders, mark, '')
  return others, position ~= nil and lasts((unpack('>d', holders, position * PLACE + 1 + DEADLINE)))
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

function do_acquire(key, op)
  local token, ttl, queue, permits = op.token, op.ttl, op.queue, op.permits
  local stored, holders, fencingToken, line, heldUntil = fetchLock(key)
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
    keepLock(key, permits, addHolder(holders, markOf(token, permits), now + ttl), fencingToken, line, max(heldUntil, now + ttl))
    return pack('>dddd', fencingToken, 0, next, 0)
  end
  if queue == 1 and not position and #line < ${MAX_LINE} * PLACE then line = line .. place end
  if skipped > 0 then line, next = offerTurn(line, free) end
  if queue == 1 or position or skipped > 0 then keepLock(key, permits, holders, fencingToken, line, heldUntil) end
  local retryAt = unpack('>d', free > 0 and line or holders, 1 + DEADLINE)
  return pack('>dddd', 0, retryAt - now, next, 0)
end

function do_extend(key, op)
  local token, ttl = op.token, op.ttl
  local permits, holders, fencingToken, line, heldUntil = fetchLock(key)
  local others, wasHeld = removeHolder(holders, markOf(token, permits))
  if not wasHeld then return end
  keepLock(key, permits, addHolder(others, markOf(token, permits), now + ttl), fencingToken, line, max(heldUntil, now + ttl))
  return '1'
end

function do_wanted(key)
  local _, _, _, line = fetchLock(key)
  return skipDead(line) ~= '' and '1' or ''
end

-- Writes the lock that the last operation has released. Further releases of it in a row only note their
-- places, and are written together. The first has shown that the server takes the write.
local function finishReleases()
  local lock = releasing
  releasing = nil
  if not lock or not lock.isChanged then return end
  table.sort(lock.gone)
  local others, from = {}, 1
  for i, place in ipairs(lock.gone) do others[i], from = sub(lock.holders, from, place - 1), place + PLACE end
  keepLock(lock.key, lock.permits, table.concat(others) .. sub(lock.holders, from), lock.fencingToken, lock.line, lock.heldUntil)
end

local function leaveLine(line, token, free)
  if line == '' then return line, 0 end
  return offerTurn((skipDead((replacePlace(line, token, '')))), free)
end

local function releaseAnother(lock, token)
  local from = string.find(lock.holders, pack('>d', markOf(token, lock.permits)), 1, true)
  local wasHeld, next = from and not lock.isGone[from] and lasts((unpack('>d', lock.holders, from + DEADLINE)))
  if wasHeld then lock.gone[#lock.gone + 1], lock.isGone[from] = from, true end
  lock.line, next = leaveLine(lock.line, token, lock.permits - #lock.holders / PLACE + #lock.gone)
  lock.isChanged = true
  return pack('>dd', wasHeld and 1 or 0, next)
end

function do_unlock(key, op)
  local token, holdFor = op.token, op.holdFor
  if releasing and releasing.key == key and holdFor == 0 then return releaseAnother(releasing, token) end
  finishReleases()
  local permits, holders, fencingToken, line, heldUntil = fetchLock(key)
  local others, wasHeld = removeHolder(holders, markOf(token, permits))
  if wasHeld and holdFor > 0 then
    others, heldUntil = addHolder(others, markOf(0, permits), now + holdFor), max(heldUntil, now + holdFor)
  end
  local next
  line, next = leaveLine(line, token, permits - #others / PLACE)
  keepLock(key, permits, others, fencingToken, line, heldUntil)
  if permits > 1 then
    releasing = { key = key, permits = permits, holders = others, fencingToken = fencingToken, line = line,
      heldUntil = heldUntil, gone = {}, isGone = {}, finish = finishReleases }
  end
  return pack('>dd', wasHeld and 1 or 0, next)
end
`;
