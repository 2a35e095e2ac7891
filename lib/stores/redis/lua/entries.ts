import { HEADER_SIZE, Kind } from '../../../protocol/entry-record.js';
import { ANY_VERSION, LEASE_TTL, TICKET_TTL } from '../../../protocol/ports.js';

/** Entries and leases. `records/entries.ts` has the same rules for the other stores. */
export const ENTRIES = `
local HEADER, NONE, COUNT = ${HEADER_SIZE}, ${Kind.none}, ${Kind.count}
-- Where the fields start, counted from 1.
local FRESH_AT, KEEP_AT, STAMP_AT, COUNT_AT, LEASE_AT = 7, 15, 23, 39, 47
-- A record up to its lease.
local NO_ENTRY = string.char(MAGIC) .. string.rep('\\0', LEASE_AT - 2)

local function announceKey(kind, key)
  if notify then announce('["' .. kind .. '",' .. cjson.encode(sub(key, prefixLength + 1)) .. ']') end
end

local function fetchRecord(key)
  local record = fetch(key, HEADER)
  if record and byte(record, 2) > COUNT then
    call('UNLINK', key)
    damaged = true
    return nil
  end
  return record
end

-- The version and kind of the record's entry, if that is fresh.
local function fresh(record)
  if not record then return nil end
  local kind, version, freshUntil = unpack('>BI4d', record, 2)
  if kind ~= NONE and freshUntil > now then return version, kind end
end

local function leaseOf(record)
  if not record then return 0, 0, 0 end
  return unpack('>ddd', record, LEASE_AT)
end

local function setLease(key, record, leaseUntil, ticket, owner)
  record = sub(record, 1, LEASE_AT - 1) .. pack('>ddd', leaseUntil, ticket, owner) .. sub(record, HEADER + 1)
  local keepUntil = unpack('>d', record, KEEP_AT)
  keep(key, record, max(ticket == 0 and 0 or now + ${TICKET_TTL}, keepUntil))
  return record
end

local function store(key, body, kind, version, freshFor, keepFor, count, fromGeneration, fromEpoch)
  if fromGeneration == 0 then
    openLog()
    fromGeneration, fromEpoch = generation, epoch
  end
  local record = pack('>BBI4dddddddd', MAGIC, kind, version, now + freshFor, now + keepFor,
    fromGeneration, fromEpoch, count, 0, 0, 0) .. body
  keep(key, record, now + keepFor)
  announceKey('drop', key)
  return record
end

function ops.read(key)
  openLog()
  return fetchRecord(key)
end

function ops.claim(key, _, _, token, reject, takeOverFrom)
  openLog()
  if seemsAbsent then
    local lease = NO_ENTRY .. pack('>ddd', now + ${LEASE_TTL}, token, token)
    -- NX, because the key may be of another type, or claimed earlier in this batch.
    local reply = redis.pcall('SET', key, lease, 'NX', 'PX', '${TICKET_TTL}')
    if reply and reply.ok then return lease end
  end
  local record = fetchRecord(key)
  local version = fresh(record)
  if version and version ~= reject and reject ~= ${ANY_VERSION} then return record end
  local leaseUntil, ticket, owner = leaseOf(record)
  if leaseUntil > now and owner ~= takeOverFrom then return record end
  return setLease(key, record or NO_ENTRY, now + ${LEASE_TTL}, ticket == 0 and token or ticket, token)
end

function ops.renew(key, _, _, token, ownTicket)
  local record = fetchRecord(key)
  local leaseUntil, ticket, owner = leaseOf(record)
  if ticket ~= ownTicket then return end
  setLease(key, record, owner == token and now + ${LEASE_TTL} or leaseUntil, ticket, owner)
  return '1'
end

function ops.release(key, _, _, token, keepTicket)
  local record = fetchRecord(key)
  local _, ticket, owner = leaseOf(record)
  if owner ~= token then return end
  -- A ticket made by another load's claim may still be of use to that load.
  setLease(key, record, 0, (keepTicket == 0 and ticket == token) and 0 or ticket, 0)
  announceKey('free', key)
end

function ops.fill(key, tags, body, token, ownTicket, kind, version, freshFor, keepFor, count, fromGeneration, fromEpoch)
  if hasLog == 1 and superseded(fromGeneration, fromEpoch, tags) then
    return ops.release(key, nil, nil, token, 0)
  end
  local _, ticket = leaseOf(fetchRecord(key))
  if ticket ~= ownTicket then return end
  store(key, body, kind, version, freshFor, keepFor, count, fromGeneration, fromEpoch)
  return '1'
end

function ops.write(key, _, body, ...)
  store(key, body, ...)
end

function ops.delete(key)
  call('UNLINK', key)
  announceKey('drop', key)
end

function ops.expire(key)
  local record = fetchRecord(key)
  if record then
    local freshUntil = min(now, (unpack('>d', record, FRESH_AT)))
    -- Removing it first lets the write through when Redis is out of memory.
    call('UNLINK', key)
    setLease(key, sub(record, 1, FRESH_AT - 1) .. pack('>d', freshUntil) .. sub(record, KEEP_AT), 0, 0, 0)
  end
  announceKey('expire', key)
end

function ops.add(key, _, body, replace, ...)
  openLog()
  local record = fetchRecord(key)
  local version = fresh(record)
  if version and version ~= replace then return record end
  return store(key, body, ...)
end

function ops.increment(key, _, body, replace, kind, newVersion, freshFor, keepFor, by, ...)
  openLog()
  local record = fetchRecord(key)
  local version, storedKind = fresh(record)
  if not version or version == replace then
    return store(key, body, kind, newVersion, freshFor, keepFor, by, ...)
  end
  if storedKind ~= COUNT then return record end
  local count = unpack('>d', record, COUNT_AT) + by
  record = setLease(key, sub(record, 1, COUNT_AT - 1) .. pack('>d', count) .. sub(record, LEASE_AT), 0, 0, 0)
  announceKey('drop', key)
  return record
end

function ops.pull(key)
  local record = ops.read(key)
  ops.delete(key)
  return record
end

function ops.purge(key, _, _, current)
  local record = fetchRecord(key)
  if record and byte(record, 2) ~= NONE and unpack('>d', record, STAMP_AT) ~= current then
    local leaseUntil, ticket, owner = leaseOf(record)
    setLease(key, NO_ENTRY, leaseUntil, ticket, owner)
  end
end
`;
