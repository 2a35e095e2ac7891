import { TICKET_TTL } from '../../../lib/protocol/ports.js';

/** So far ahead that Redis expires no key by itself. */
export const START = Date.UTC(2100, 0, 1);
/** Every duration is a multiple of this, so calls often fall exactly on a deadline. */
export const GRID = 100;

/** Goes in front of the library's Lua. It gives it the test's time, for its keys' expiry too. */
export const CLOCK_SHIM = `
local server = redis
local clock = tonumber(server.call('GET', 'clock'))
local function onClock(run)
  return function(...)
    local words = { ... }
    if words[1] == 'TIME' then return { math.floor(clock / 1000), clock % 1000 * 1000 } end
    for i = 1, #words - 1 do
      if words[i] == 'PX' then words[i], words[i + 1] = 'PXAT', string.format('%.0f', clock + words[i + 1]) end
    end
    return run(unpack(words))
  end
end
local redis = setmetatable({ call = onClock(server.call), pcall = onClock(server.pcall) }, { __index = server })
`;

const SET_CLOCK = `
local before = redis.call('SET', 'clock', ARGV[1], 'GET')
local time = redis.call('TIME')
local realNow = time[1] * 1000 + time[2] / 1000
for _, key in ipairs(redis.call('KEYS', '*')) do
  local left = redis.call('PTTL', key)
  -- A lease that a plain SET has taken expires by the real clock.
  if left >= 0 and left <= ${TICKET_TTL} then
    redis.call('PEXPIREAT', key, string.format('%.0f', before + ${TICKET_TTL}))
    left = redis.call('PTTL', key)
  end
  if left >= 0 and realNow + left < ARGV[1] + ${GRID / 2} then redis.call('DEL', key) end
end`;

/** Also removes the keys that have expired by then. */
export const setRedisClock = (admin, now) => admin.eval(SET_CLOCK, 0, now);
