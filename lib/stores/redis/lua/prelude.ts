import { MAGIC } from '../../../protocol/entry-record.js';

/** The batch's settings, the clock and the notices: what every operation uses. */
export const PRELUDE = `
local call, pack, unpack = redis.call, struct.pack, struct.unpack
local byte, sub, format, max, min = string.byte, string.sub, string.format, math.max, math.min
local MAGIC, INFINITY = ${MAGIC}, math.huge

local frames, channel, sender = ARGV[1], ARGV[2], ARGV[3]
local hasLog, prefixLength, newGeneration, lookups, at = unpack('>BI4dB', frames)
local time = call('TIME')
local now = time[1] * 1000 + time[2] / 1000

local ops, notices = {}, {}
local notify, damaged
-- The batch's MGET found no string under the running operation's key.
local seemsAbsent

local function whole(number)
  return format('%.0f', number)
end

local function announce(notice)
  if notify then notices[#notices + 1] = notice end
end

-- The key's string, or nil if it has none that starts with our mark and has a fitting length.
local function fetch(key, leastLength)
  local data = redis.pcall('GET', key)
  if not data then return nil end
  if type(data) == 'table' then
    if not string.find(data.err, 'WRONGTYPE', 1, true) then error(data) end
  elseif #data >= leastLength and byte(data) == MAGIC then
    return data
  end
  call('UNLINK', key)
  damaged = true
end

-- Writing out a number is slow, and the keys of a batch mostly get one TTL.
local lastExpiry, lastTtl

local function keep(key, data, expiresAt)
  if expiresAt - now > 9e15 then
    call('SET', key, data)
  elseif expiresAt > now then
    if expiresAt ~= lastExpiry then lastExpiry, lastTtl = expiresAt, format('%d', math.ceil(expiresAt - now)) end
    call('SET', key, data, 'PX', lastTtl)
  else
    call('UNLINK', key)
  end
end
`;
