const PAGE_SIZE = 2000;

/**
 * The log is one sorted set, so that eviction takes all of it or none. A member `d:tag` or `e:tag`
 * is scored by its epoch. The generation, the last epoch and the floor are the members `g`, `n`
 * and `f`, scored by their negatives to keep them out of the ranges.
 */
export const LOG = `
local logKey = KEYS[1]

local function startLog(id)
  -- On a slot that is moving, a key that was removed cannot be written again. Either command also
  -- lets the write through when Redis is out of memory.
  if hasSlots == 0 or type(redis.pcall('ZREMRANGEBYSCORE', logKey, '(0', '+inf')) == 'table' then
    call('UNLINK', logKey)
  end
  call('ZADD', logKey, whole(-id), 'g', 0, 'n', 0, 'f')
  generation, epoch, floor = id, 0, 0
end

local function openLog()
  if generation or hasLog == 0 then return end
  local marks = redis.pcall('ZMSCORE', logKey, 'g', 'n', 'f')
  if marks.err and not string.find(marks.err, 'WRONGTYPE', 1, true) then error(marks) end
  if marks[1] and marks[2] and marks[3] then
    generation, epoch, floor = -marks[1], math.abs(marks[2]), math.abs(marks[3])
  else
    startLog(newGeneration)
  end
end

local function superseded(fromGeneration, fromEpoch, tags)
  openLog()
  if fromGeneration ~= generation then return true end
  if fromEpoch == epoch or tags == '' then return false end
  if fromEpoch < floor then return true end
  for _, tag in ipairs(cjson.decode(tags)) do
    local epochs = call('ZMSCORE', logKey, 'd:' .. tag, 'e:' .. tag)
    if max(tonumber(epochs[1] or 0), tonumber(epochs[2] or 0)) > fromEpoch then return true end
  end
  return false
end

function do_position()
  openLog()
  return pack('>dd', generation, epoch)
end

function do_supersedes(_, op, tags)
  return superseded(op.generation, op.epoch, tags) and '1' or ''
end

function do_since(_, op)
  openLog()
  local after, known, latest = op.generation == generation and op.epoch or 0, floor, op.latest
  if latest > 0 and after < epoch then
    local lastSkipped = tonumber(call('ZRANGE', logKey, whole(-latest - 1), whole(-latest - 1), 'WITHSCORES')[2] or 0)
    if lastSkipped > after then after, known = lastSkipped, max(floor, lastSkipped) end
  end
  local found = call('ZRANGEBYSCORE', logKey, '(' .. whole(after), '+inf', 'WITHSCORES', 'LIMIT', 0, ${PAGE_SIZE})
  local more = #found == 2 * ${PAGE_SIZE}
  local page = { pack('>dddd', generation, more and found[#found] or epoch, known, more and 1 or 0) }
  for i = 1, #found, 2 do
    page[#page + 1] = pack('>dI4', found[i + 1], #found[i]) .. found[i]
  end
  return table.concat(page)
end

function do_append(_, op, tag)
  openLog()
  local member, previous = (op.deletes == 1 and 'd:' or 'e:') .. tag, epoch
  -- Time keeps epochs from being used twice after a failover has lost the last few.
  local next = max(previous + 1, math.floor(now * 1000))
  call('ZREM', logKey, member)
  call('ZADD', logKey, whole(next), member, whole(-next), 'n')
  epoch = next
  local excess = call('ZCARD', logKey) - 3 - op.capacity
  if excess > 0 then
    -- The three marks rank first.
    local last = 2 + min(excess, 100)
    floor = tonumber(call('ZRANGE', logKey, last, last, 'WITHSCORES')[2])
    call('ZADD', logKey, whole(-floor), 'f')
    call('ZREMRANGEBYSCORE', logKey, '(0', whole(floor))
  end
  announce(format('["tag",%s,"%s",%.0f,%.0f,%.0f]',
    cjson.encode(tag), op.deletes == 1 and 'delete' or 'expire', generation, previous, epoch))
  return pack('>ddd', generation, previous, epoch)
end

function do_restart(_, op)
  startLog(op.generation)
  announce('["clear"]')
  return pack('>dd', generation, epoch)
end
`;
