import { OPCODES, OPERATIONS, type Operation } from './operations.js';

export const FRAME_HEADER = 14;

/** A result of this many bytes is an element of its own, and not part of a longer string. */
export const LARGE = 1024;

export const Flag = { notify: 1, awaited: 2, frees: 4, hasBody: 8 } as const;

/** What a batch has published to all nodes. */
export const Published = { nothing: 0, message: 1, awaitedMessage: 2 } as const;

export const Status = { ok: 0, damaged: 1, failed: 2 } as const;

/** Lua that puts one frame's numbers into `op` under their names, and picks the function to run. */
function readFields(name: Operation): string {
  const fields: readonly string[] = OPERATIONS[name];
  const targets = [...fields.map((field) => `op.${field}`), 'at'].join(', ');
  return `if code == ${OPCODES[name]} then perform, ${targets} = do_${name}, unpack('>${'d'.repeat(fields.length)}', frames, at)`;
}

/**
 * Lua that runs a batch of these operations in order, one for each key, and publishes their notices
 * as one message. Users' text reaches it only as keys and as bytes in the frames, never as source.
 *
 * A frame is an opcode, flags, a deadline and the length of a text, then the numbers and the text.
 * A body is an argument of its own, since Lua hashes every byte of each string that it makes. The reply is the time, the log's position and
 * what was published, then a status, a length and a result for each frame. Where there are no slots,
 * an awaited message adds the holders of L1 leases, whose key is then the last. If there are
 * large results, or messages that the client must publish, those follow as two lists.
 *
 * Most batches have one operation, so a table is made only when it is needed, and at its full size.
 */
export const dispatch = (operations: readonly Operation[]): string => `
local op = { ${OPERATIONS[operations[0]].map((field) => `${field} = 0`).join(', ')} }
local reply, size, lastArgument, large, unpublished = { '', '', '' }, 1, 1
local hasHolders = ask and hasSlots == 0

for i = 1 + hasLog, hasHolders and #KEYS - 1 or #KEYS do
  local code, flags, deadline, textLength, perform
  code, flags, deadline, textLength, at = unpack('>BBdI4', frames, at)
  ${operations.map(readFields).join('\n  else')}
  end
  local text, body = textLength == 0 and '' or sub(frames, at, at + textLength - 1), ''
  at = at + textLength
  if flags >= ${Flag.hasBody} then
    flags, lastArgument, body = flags - ${Flag.hasBody}, lastArgument + 1, ARGV[lastArgument + 1]
  end
  if releasing and code ~= ${OPCODES.unlock} then releasing.finish() end
  notify, awaited = flags % 2 == ${Flag.notify} and sender, flags % ${Flag.frees} >= ${Flag.awaited}
  frees, damaged = flags >= ${Flag.frees}, false

  local ok, result = false, 'the call reached Redis after its timeout'
  if now <= deadline then ok, result = pcall(perform, KEYS[i], op, text, body) end
  if not ok then result = type(result) == 'table' and result.err or tostring(result) end
  result = result or ''
  reply[size + 1] = pack('>BI4', not ok and ${Status.failed} or damaged and ${Status.damaged} or ${Status.ok}, #result)
  if #result >= ${LARGE} then
    large = large or {}
    large[#large + 1], result = result, ''
  end
  reply[size + 2], size = result, size + 2
end

if releasing then releasing.finish() end

local published = notices ~= '' and ${Published.message} or ${Published.nothing}
-- G3: the holders are read in the same step as the notice is published.
local holders = isAwaited and hasHolders and do_marks(KEYS[#KEYS])
if isAwaited and holders ~= '' then
  published, notices, reply[size + 1] = ${Published.awaitedMessage}, notices .. ',' .. ask, holders or ''
end

if removed then
  local gone = {}
  for key in pairs(removed) do gone[#gone + 1] = key end
  if #gone > 0 then call('UNLINK', _G.unpack(gone)) end
end

if notices ~= '' or ownNotices then
  local function publish(to, message)
    if type(redis.pcall('PUBLISH', to, message)) ~= 'table' then return end
    unpublished = unpublished or {}
    unpublished[#unpublished + 1] = to
    unpublished[#unpublished + 1] = message
  end
  if notices ~= '' then publish(channel, '[' .. sender .. notices .. ']') end
  for address, list in pairs(ownNotices or {}) do publish(channel .. address, '[' .. sender .. list .. ']') end
end

reply[1] = pack('>dddB', now, generation or 0, epoch or 0, published)
reply = table.concat(reply)
return (large or unpublished) and { reply, large or {}, unpublished or {} } or reply
`;
