import { ENTRIES } from './entries.js';
import { INSPECTION } from './inspection.js';
import { LIMITS } from './limits.js';
import { LOCKS } from './locks.js';
import { LOG } from './log.js';
import { MARKS } from './marks.js';
import { OPCODES, OPERATIONS, Part } from './operations.js';
import { PRELUDE } from './prelude.js';
import { TEXTS } from './texts.js';

export const FRAME_HEADER = 18;

/** A body or a result of this many bytes is an element of its own, and not part of a longer string. */
export const LARGE = 1024;

export const Flag = { notify: 1, awaited: 2, frees: 4 } as const;

/** What a batch has published to all nodes. */
export const Published = { nothing: 0, message: 1, awaitedMessage: 2 } as const;

export const Status = { ok: 0, damaged: 1, failed: 2 } as const;

/** Lua that puts one frame's numbers into `op` under their names, and picks the function to run. */
const READ_FIELDS = Object.entries(OPERATIONS)
  .map(([name, fields]: [string, readonly string[]], index) => {
    const targets = [...fields.map((field) => `op.${field}`), 'at'].join(', ');
    return `if code == ${index + 1} then perform, ${targets} = ops.${name}, unpack('>${'d'.repeat(fields.length)}', frames, at)`;
  })
  .join('\n  else');

/**
 * Runs a batch of operations in order, one for each key, and publishes their notices as one
 * message. Users' text reaches it only as keys and as bytes in the frames, never as source.
 *
 * A frame is an opcode, flags, a deadline, the lengths of a text and
 * a body, then the numbers, the text and the body. The reply is the time, the log's position and
 * what was published, then a status, a length and a result for each frame. Where there are no slots,
 * an awaited message adds the holders of L1 leases, whose key is then the last. If there are
 * large results, or messages that the client must publish, those follow as two lists.
 */
const DISPATCH = `
local reply, size, large, unpublished = { '' }, 1, {}, {}
local op, lastArgument = {}, 4

local function run(key)
  local code, flags, deadline, textLength, bodyLength, perform
  code, flags, deadline, textLength, bodyLength, at = unpack('>BBdI4I4', frames, at)
  ${READ_FIELDS}
  end
  local text, body = textLength == 0 and '' or sub(frames, at, at + textLength - 1), ''
  at = at + textLength
  if bodyLength >= ${LARGE} then
    lastArgument = lastArgument + 1
    body = ARGV[lastArgument]
  elseif bodyLength > 0 then
    body, at = sub(frames, at, at + bodyLength - 1), at + bodyLength
  end
  if releasing and code ~= ${OPCODES.unlock} then finishReleases() end
  notify, awaited = flags % 2 == ${Flag.notify} and sender ~= '', flags % ${Flag.frees} >= ${Flag.awaited}
  frees, damaged = flags >= ${Flag.frees}, false

  local ok, result = false, 'the call reached Redis after its timeout'
  if now <= deadline then ok, result = pcall(perform, key, op, text, body) end
  if not ok then result = type(result) == 'table' and result.err or tostring(result) end
  return not ok and ${Status.failed} or damaged and ${Status.damaged} or ${Status.ok}, result or ''
end

local lastStatus, lastLength, heading
local hasHolders = ask ~= '' and hasSlots == 0
for i = 1 + hasLog, hasHolders and #KEYS - 1 or #KEYS do
  local status, result = run(KEYS[i])
  if status ~= lastStatus or #result ~= lastLength then
    lastStatus, lastLength, heading = status, #result, pack('>BI4', status, #result)
  end
  if #result >= ${LARGE} then large[#large + 1], result = result, '' end
  reply[size + 1], reply[size + 2] = heading, result
  size = size + 2
end

if releasing then finishReleases() end

local published = #notices > 0 and ${Published.message} or ${Published.nothing}
-- G3: the holders are read in the same step as the notice is published.
local holders = isAwaited and hasHolders and ops.marks(KEYS[#KEYS])
if isAwaited and holders ~= '' then
  published, notices[#notices + 1], reply[size + 1] = ${Published.awaitedMessage}, ask, holders or ''
end

local gone = {}
for key in pairs(removed) do gone[#gone + 1] = key end
if #gone > 0 then call('UNLINK', _G.unpack(gone)) end

local function publish(to, message)
  if type(redis.pcall('PUBLISH', to, message)) ~= 'table' then return end
  unpublished[#unpublished + 1] = to
  unpublished[#unpublished + 1] = message
end

if #notices > 0 then publish(channel, '[' .. sender .. ',' .. table.concat(notices, ',') .. ']') end
for address, list in pairs(ownNotices) do publish(channel .. address, '[' .. sender .. list .. ']') end
reply[1] = pack('>dddB', now, generation or 0, epoch or 0, published)
if #large + #unpublished == 0 then return table.concat(reply) end
return { table.concat(reply), large, unpublished }
`;

const ifAskedFor = (part: number, source: string): string =>
  `if parts % ${2 * part} >= ${part} then${source}end\n`;

export const SCRIPT = [
  PRELUDE,
  MARKS,
  ifAskedFor(Part.entries, LOG + ENTRIES),
  ifAskedFor(Part.limits, LIMITS),
  ifAskedFor(Part.locks, LOCKS),
  ifAskedFor(Part.texts, TEXTS),
  ifAskedFor(Part.inspection, INSPECTION),
  DISPATCH,
].join('');
