import { MAGIC } from '../../../protocol/entry-record.js';

/** The batch's settings, the clock and the notices: what every operation uses. */
export const PRELUDE = `
if not ARGV[1] then return end
local call, pack, unpack = redis.call, struct.pack, struct.unpack
local byte, sub, format, max, min = string.byte, string.sub, string.format, math.max, math.min
local MAGIC = ${MAGIC}

local frames = ARGV[1]
local hasLog, prefixLength, newGeneration, hasSlots, parts, bodies, at = unpack('>BI4dBBB', frames)
-- These follow the bodies, if the batch may publish. ask is the notice that asks the other nodes to
-- acknowledge the message, if any call awaits that.
local channel, sender, ask = ARGV[bodies + 2], ARGV[bodies + 3], ARGV[bodies + 4]
local time = call('TIME')
local now = time[1] * 1000 + time[2] / 1000

-- The notices for all nodes, each after a comma, and those for single nodes, by address.
local notices, ownNotices = ''
-- These are of the operation that is running, and isAwaited of the whole batch.
local notify, awaited, frees, damaged, isAwaited
-- Where the log stands, once it has been opened.
local generation, epoch, floor
-- The lock whose releases are yet to be written, with the function that writes them.
local releasing
-- Keys are removed when the batch ends: on a slot that is moving, a script cannot touch a key that is gone.
local removed

local function remove(key)
  removed = removed or {}
  removed[key] = true
end

local function whole(number)
  return format('%.0f', number)
end

local function announce(notice)
  if notify then notices, isAwaited = notices .. ',' .. notice, isAwaited or awaited end
end

-- The key's string, or nil if it has none that starts with our mark and has a fitting length.
local function fetch(key, leastLength)
  if removed and removed[key] then return nil end
  local data = redis.pcall('GET', key)
  if not data then return nil end
  if type(data) == 'table' then
    if not string.find(data.err, 'WRONGTYPE', 1, true) then error(data) end
  elseif #data >= leastLength and byte(data) == MAGIC then
    return data
  end
  remove(key)
  damaged = true
end

-- Redis lets a script that has begun to write go on when it is out of memory. ZREM is a write that
-- is always let through, and it changes nothing here.
local function forceWrites(key)
  redis.pcall('ZREM', key, '')
end

local function set(key, ...)
  local reply = redis.pcall('SET', key, ...)
  if reply.err then
    if not (frees and string.find(reply.err, 'OOM ', 1, true)) then error(reply) end
    forceWrites(key)
    call('SET', key, ...)
  end
  if removed then removed[key] = nil end
end

-- Writing out a number is slow, and the keys of a batch mostly get one TTL.
local lastExpiry, lastTtl

local function keep(key, data, expiresAt)
  if expiresAt - now > 9e15 then
    set(key, data)
  elseif expiresAt > now then
    if expiresAt ~= lastExpiry then lastExpiry, lastTtl = expiresAt, format('%d', math.ceil(expiresAt - now)) end
    set(key, data, 'PX', lastTtl)
  else
    remove(key)
  end
end
`;
