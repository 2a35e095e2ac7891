import { FIELD_AT, HEADER_SIZE, Kind } from '../../../protocol/entry-record.js';
import { ANY_VERSION, LEASE_TTL, TICKET_TTL } from '../../../protocol/ports.js';

/** Past this many bytes of waiters' addresses on a lease, its fill is told to all. */
const MAX_WAITERS = 1024;

/** Entries and leases. `records/entries.ts` has the same rules for the other stores. */
export const ENTRIES = `
local HEADER, NONE, COUNT = ${HEADER_SIZE}, ${Kind.none}, ${Kind.count}
-- Where a record's fields start, counted from 1: KIND_AT, VERSION_AT and so on.
${Object.entries(FIELD_AT)
  .map(([name, at]) => `local ${name.toUpperCase()}_AT = ${at + 1}`)
  .join('\n')}
-- A record up to its lease.
local NO_ENTRY = string.char(MAGIC) .. string.rep('\\0', LEASE_AT - 2)

local function noticeOf(kind, key)
  return '["' .. kind .. '",' .. cjson.encode(sub(key, prefixLength + 1)) .. ']'
end

local function announceKey(kind, key)
  if notify then announce(noticeOf(kind, key)) end
end

local function isWhole(number)
  return number >= 0 and number <= ${Number.MAX_SAFE_INTEGER} and number % 1 == 0
end

-- As isSound in entry-record.ts. Every comparison is false for NaN.
local function isSound(record)
  local kind, version, freshUntil, keepUntil, fromGeneration, fromEpoch, count, leaseUntil, ticket, owner =
    unpack('>BI4dddddddd', record, KIND_AT)
  return kind <= COUNT and (kind == NONE or version > 0) and freshUntil <= keepUntil and count == count
    and isWhole(fromGeneration) and isWhole(fromEpoch) and isWhole(ticket) and isWhole(owner)
    and leaseUntil < math.huge and (leaseUntil <= 0 or (ticket > 0 and owner > 0))
end

local function fetchRecord(key)
  local record = fetch(key, HEADER)
  if record and not isSound(record) then
    remove(key)
    damaged = true
    return nil
  end
  return record
end

-- The version and kind of the record's entry, if that is fresh.
local function fresh(record)
  if not record then return nil end
  local kind, version, freshUntil = unpack('>BI4d', record, KIND_AT)
  if kind ~= NONE and freshUntil > now then return version, kind end
end

local function leaseOf(record)
  if not record then return 0, 0, 0 end
  local leaseUntil, ticket, owner = unpack('>ddd', record, LEASE_AT)
  return leaseUntil, ticket, owner
end

-- A head replaces the record's own fields up to its lease. Each copy of a large body holds Redis up.
local function setLease(key, record, leaseUntil, ticket, owner, head)
  record = (head or sub(record, 1, LEASE_AT - 1)) .. pack('>ddd', leaseUntil, ticket, owner) .. sub(record, HEADER + 1)
  local keepUntil = unpack('>d', record, KEEP_AT)
  keep(key, record, max(ticket == 0 and 0 or now + ${TICKET_TTL}, keepUntil))
  return record
end

local function headWith(record, from, fields)
  return sub(record, 1, from - 1) .. fields .. sub(record, from + #fields, LEASE_AT - 1)
end

-- Stores the entry that op describes. With no stamp of its own, it gets the log's position.
local function put(key, op, body)
  local stampGeneration, stampEpoch = op.generation, op.epoch
  if stampGeneration == 0 then
    openLog()
    stampGeneration, stampEpoch = generation, epoch
  end
  -- G2: the new record has no ticket, so no load from before it can fill the key.
  local record = pack('>BBI4dddddddd', MAGIC, op.kind, op.version, now + op.freshFor, now + op.keepFor,
    stampGeneration, stampEpoch, op.count, 0, 0, 0) .. body
  keep(key, record, now + op.keepFor)
  return record
end

local function store(key, op, body)
  local record = put(key, op, body)
  announceKey('drop', key)
  return record
end

-- A record with only a lease has, in place of a body, the addresses of the nodes that wait for it.
local function enlist(key, record, address)
  if address == '' or byte(record, KIND_AT) ~= NONE or #record > HEADER + ${MAX_WAITERS} then return end
  if string.find(record, address, HEADER + 1, true) then return end
  -- A waiter that cannot be noted finds the entry when it next looks.
  pcall(keep, key, record .. address, now + ${TICKET_TTL})
end

local function tellWaiters(key, record)
  if not notify or #record == HEADER then return end
  local notice = noticeOf('drop', key)
  ownNotices = ownNotices or {}
  for address in string.gmatch(sub(record, HEADER + 1), '%S+') do
    ownNotices[address] = (ownNotices[address] or '') .. ',' .. notice
  end
end

local function dropEntry(key, record)
  setLease(key, NO_ENTRY, leaseOf(record))
end

function do_read(key)
  openLog()
  return fetchRecord(key)
end

function do_claim(key, op, address)
  openLog()
  local record = fetchRecord(key)
  local version = fresh(record)
  if version and version ~= op.unusableVersion and op.unusableVersion ~= ${ANY_VERSION} then return record end
  local leaseUntil, ticket, owner = leaseOf(record)
  -- G4: while the lease lasts, it is refused to all but a load that takes over from its owner.
  if leaseUntil > now and leaseUntil <= now + ${TICKET_TTL} and owner ~= op.takeOverFrom then
    enlist(key, record, address)
    return record
  end
  return setLease(key, record or NO_ENTRY, now + ${LEASE_TTL}, ticket == 0 and op.token or ticket, op.token)
end

function do_renew(key, op)
  local record = fetchRecord(key)
  local leaseUntil, ticket, owner = leaseOf(record)
  if ticket ~= op.ticket then return end
  setLease(key, record, owner == op.token and now + ${LEASE_TTL} or leaseUntil, ticket, owner)
  return '1'
end

function do_release(key, op)
  local record = fetchRecord(key)
  local _, ticket, owner = leaseOf(record)
  if owner ~= op.token then return end
  -- A ticket made by another load's claim may still be of use to that load.
  setLease(key, record, 0, (op.keepTicket == 0 and ticket == op.token) and 0 or ticket, 0)
  announceKey('free', key)
end

function do_fill(key, op, tags, body)
  -- G2: one of its tags was invalidated after the claim, or the cache was cleared.
  if hasLog == 1 and superseded(op.generation, op.epoch, tags) then
    frees = true
    return do_release(key, { token = op.token, keepTicket = 0 })
  end
  local record = fetchRecord(key)
  local _, ticket, owner = leaseOf(record)
  -- G2: a write to the key has erased the ticket.
  if ticket ~= op.ticket then return end
  put(key, op, body)
  -- The only load of an absent key replaces nothing, so it is news only to those who wait for it.
  if op.foundNothing == 1 and ticket == op.token and owner == op.token and byte(record, KIND_AT) == NONE
    and #record <= HEADER + ${MAX_WAITERS} then
    tellWaiters(key, record)
  else
    announceKey('drop', key)
  end
  return '1'
end

function do_write(key, op, _, body)
  store(key, op, body)
end

-- G2: the ticket goes with the record.
function do_delete(key)
  remove(key)
  announceKey('drop', key)
end

function do_expire(key)
  local record = fetchRecord(key)
  if record then
    local freshUntil = min(now, (unpack('>d', record, FRESH_AT)))
    setLease(key, record, 0, 0, 0, headWith(record, FRESH_AT, pack('>d', freshUntil)))
  end
  announceKey('expire', key)
end

function do_touch(key, op)
  local record = fetchRecord(key)
  if fresh(record) ~= op.version then return end
  setLease(key, record, 0, 0, 0, headWith(record, FRESH_AT, pack('>dd', now + op.freshFor, now + op.keepFor)))
  announceKey('drop', key)
  return '1'
end

function do_add(key, op, _, body)
  openLog()
  local record = fetchRecord(key)
  local version = fresh(record)
  if version and version ~= op.replace then return record end
  return store(key, op, body)
end

function do_increment(key, op, _, body)
  openLog()
  local record = fetchRecord(key)
  local version, storedKind = fresh(record)
  if not version or version == op.replace then return store(key, op, body) end
  if storedKind ~= COUNT then return record end
  local count = unpack('>d', record, COUNT_AT) + op.count
  record = setLease(key, sub(record, 1, COUNT_AT - 1) .. pack('>d', count) .. sub(record, LEASE_AT), 0, 0, 0)
  announceKey('drop', key)
  return record
end

function do_pull(key)
  local record = do_read(key)
  do_delete(key)
  return record
end

function do_purge(key, op)
  local record = fetchRecord(key)
  if not record or unpack('>d', record, STAMP_AT) == op.generation then return end
  -- With slots a fill does not see the log, so the ticket of a load from before the clear goes too.
  if hasSlots == 1 then
    remove(key)
  elseif byte(record, KIND_AT) ~= NONE then
    dropEntry(key, record)
  end
end

function do_discard(key, op)
  local record = fetchRecord(key)
  if record and unpack('>I4', record, VERSION_AT) == op.version then dropEntry(key, record) end
end

function do_restamp(key, op)
  local record = fetchRecord(key)
  if not record or unpack('>I4', record, VERSION_AT) ~= op.version then return end
  if sub(record, STAMP_AT, COUNT_AT - 1) ~= pack('>dd', op.fromGeneration, op.fromEpoch) then return end
  local leaseUntil, ticket, owner = leaseOf(record)
  setLease(key, record, leaseUntil, ticket, owner, headWith(record, STAMP_AT, pack('>dd', op.generation, op.epoch)))
end
`;
