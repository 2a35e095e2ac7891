import { MAX_STORED_NUMBER } from '../../../protocol/stored-number.js';

/**
 * Marks. `records/coordination.ts` has the same rules for the other stores. A set is a string with
 * an id and a deadline for each mark. The client leaves out those that have expired.
 */
export const MARKS = `
local MARK = 16

function do_marks(key)
  local data = fetch(key, 1)
  return data and (#data - 1) % MARK == 0 and sub(data, 2) or ''
end

function do_mark(key, op)
  local id, ttl = op.id, op.ttl
  local marks, kept, latest = do_marks(key), { string.char(MAGIC) }, now + ttl
  for from = 1, #marks, MARK do
    local other, deadline = unpack('>dd', marks, from)
    if other ~= id and deadline > now and deadline < ${MAX_STORED_NUMBER} then
      kept[#kept + 1], latest = sub(marks, from, from + MARK - 1), max(latest, deadline)
    end
  end
  if ttl > 0 then kept[#kept + 1] = pack('>dd', id, now + ttl) end
  keep(key, table.concat(kept), latest)
  return marks
end
`;
