import { ENTRIES } from './entries.js';
import { LIMITS } from './limits.js';
import { LOCKS } from './locks.js';
import { LOG } from './log.js';
import { PRELUDE } from './prelude.js';

// prettier-ignore
const OPERATIONS = [
  'position', 'supersedes', 'since', 'append', 'restart',
  'read', 'claim', 'renew', 'release', 'fill', 'write', 'delete', 'expire', 'add', 'increment', 'pull', 'purge',
  'limit', 'acquire', 'extend', 'unlock',
] as const;

export type Operation = (typeof OPERATIONS)[number];

export const OPCODES = Object.fromEntries(
  OPERATIONS.map((name, index) => [name, index + 1]),
) as Record<Operation, number>;

export const FRAME_HEADER = 19;

export const Status = { ok: 0, damaged: 1, failed: 2 } as const;

/**
 * Runs a batch of operations in order, one for each key, and publishes their notices as one
 * message. Users' text reaches it only as keys and as bytes in the frames, never as source.
 *
 * A frame is an opcode, a notify flag, a count of numbers, a deadline, the lengths of a text and
 * a body, then the numbers, the text and the body. The reply is the time, the log's position and
 * whether a message was published, then a status, a length and a result for each frame.
 */
const DISPATCH = `
local byCode = { ${OPERATIONS.map((name) => `ops.${name}`).join(', ')} }
local NUMBERS = { [0] = '>', ${Array.from({ length: 9 }, (_, i) => `'>${'d'.repeat(i + 1)}'`).join(', ')} }
local reply, size = { '' }, 1

local function run(key)
  local code, flag, count, deadline, textLength, bodyLength, numbersAt = unpack('>BBBdI4I4', frames, at)
  local textAt = numbersAt + 8 * count
  local bodyAt = textAt + textLength
  at = bodyAt + bodyLength
  notify, damaged = flag == 1 and sender ~= '', false

  local ok, result = false, 'the call reached Redis after its timeout'
  if now <= deadline then
    ok, result = pcall(byCode[code], key,
      textLength == 0 and '' or sub(frames, textAt, bodyAt - 1),
      bodyLength == 0 and '' or sub(frames, bodyAt, at - 1),
      unpack(NUMBERS[count], frames, numbersAt))
  end
  if not ok then result = type(result) == 'table' and result.err or tostring(result) end
  return not ok and ${Status.failed} or damaged and ${Status.damaged} or ${Status.ok}, result or ''
end

-- Hits at the head of the batch need one MGET and a look at each record, and nothing else.
local found = lookups > 1 and call('MGET', _G.unpack(KEYS, 1 + hasLog, lookups + hasLog)) or {}
if lookups > 1 then openLog() end

local lastStatus, lastLength, heading
for i = 1 + hasLog, #KEYS do
  local status, result = ${Status.ok}, found[i - hasLog]
  local magic, kind, _, freshUntil
  if result and #result >= HEADER then magic, kind, _, freshUntil = unpack('>BBI4d', result) end
  if magic == MAGIC and kind ~= NONE and kind <= COUNT and freshUntil > now then
    at = at + ${FRAME_HEADER} + 8 * byte(frames, at + 2)
  else
    seemsAbsent = result == false
    status, result = run(KEYS[i])
  end
  if status ~= lastStatus or #result ~= lastLength then
    lastStatus, lastLength, heading = status, #result, pack('>BI4', status, #result)
  end
  reply[size + 1], reply[size + 2] = heading, result
  size = size + 2
end

if #notices > 0 then call('PUBLISH', channel, '[' .. sender .. ',' .. table.concat(notices, ',') .. ']') end
reply[1] = pack('>dddB', now, generation or 0, epoch or 0, min(#notices, 1))
return table.concat(reply)
`;

export const SCRIPT = [PRELUDE, LOG, ENTRIES, LIMITS, LOCKS, DISPATCH].join('');
