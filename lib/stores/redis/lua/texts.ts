import { TEXT_HEADER } from '../../../protocol/text-record.js';

/** What a write expects the name to hold. */
export const Expects = { nothing: 0, text: 1, anything: 2 } as const;

/** Named texts. `records/texts.ts` has the same rules for the other stores. */
export const TEXTS = `
function do_readText(key)
  local data = fetch(key, ${TEXT_HEADER})
  if data and unpack('>d', data, 2) > now then return data end
end

function do_writeText(key, op, expected, text)
  if op.expects ~= ${Expects.anything} then
    local data = do_readText(key)
    if (data and sub(data, ${TEXT_HEADER + 1})) ~= (op.expects == ${Expects.text} and expected or nil) then return end
  end
  keep(key, pack('>Bd', MAGIC, now + op.ttl) .. text, now + op.ttl)
  return '1'
end
`;
