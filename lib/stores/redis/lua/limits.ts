import { WINDOW_ACTIONS } from '../../../protocol/window.js';

/** Rate limits. `window.ts` has the same rules for the other stores, with the reasons. */
export const LIMITS = `
function ops.limit(key, _, _, action, limit, window, sliding, cost, blockFor)
  local CONSUME, PEEK, REFUND, RESET = ${WINDOW_ACTIONS.map((_, index) => index).join(', ')}
  local moment = math.floor(now)
  local current = math.floor(moment / window)
  local bucket, count, previous, blockedUntil = 0, 0, 0, 0
  local data = fetch(key, 33)
  if data then bucket, count, previous, blockedUntil = unpack('>dddd', data, 2) end
  if bucket ~= current and bucket ~= current + 1 then
    bucket, count, previous = current, 0, bucket == current - 1 and count or 0
  end
  if action == RESET then count, previous, blockedUntil = 0, 0, 0 end
  if action == REFUND then count = max(0, count - cost) end

  local left = limit - count
  if sliding == 1 then
    left = left - math.ceil(previous * min(window, (bucket + 1) * window - moment) / window)
  end
  local blocked = moment < blockedUntil
  local allowed = not blocked and cost <= left
  if action == CONSUME then
    if left <= 0 or cost <= left then count = count + cost end
    if left <= 0 and not allowed and not blocked and blockFor > 0 then blockedUntil = moment + blockFor end
  end
  if action ~= PEEK then
    keep(key, pack('>Bdddd', MAGIC, bucket, count, previous, blockedUntil),
      max((bucket + 1 + sliding) * window, blockedUntil))
  end
  return pack('>dddddd', allowed and 1 or 0, moment, bucket, count, previous, blockedUntil)
end
`;
