import { LABELS_AT } from '../../../protocol/entry-record.js';

/** Reads records for the client to judge. Unlike `fetch`, it leaves a damaged one as it is. */
export const INSPECTION = `
function do_record(key)
  local data = not (removed and removed[key]) and redis.pcall('GET', key)
  if type(data) ~= 'table' then return data end
  if not string.find(data.err, 'WRONGTYPE', 1, true) then error(data) end
end

-- The record's size, and the record up to the entry's value. The documented ACL has no GETRANGE.
function do_head(key)
  local data = do_record(key)
  if not data or #data < ${LABELS_AT} then return end
  return pack('>d', #data) .. sub(data, 1, min(#data, ${LABELS_AT} + unpack('>I4', data, ${LABELS_AT - 3})))
end
`;
