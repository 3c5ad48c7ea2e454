-- The files of this folder are joined into one script. Redis runs a script alone and to its end,
-- so each operation is atomic. PREFIX starts all of a home's keys, and ARGV holds the operation's
-- name and its arguments. All times are on Redis's clock, as those of the hosts may disagree.
--
--   job:ID              hash    the record, and the facts about it that operations need
--   shown:ID            hash    fields of the Job that have changed since the record, each as JSON
--   shelf:STATUS:WARNED:OWNER:SCOPE  zset  ids by serial number; with no owner, everyone's
--   owners:SCOPE        hash    how many jobs each owner has there
--   serial              string  the newest job's serial number
--   requests            hash    the job that each idempotency key made
--   reserved            zset    jobs whose record may not be on disk yet, by when they were made
--   unsettled           zset    jobs whose files lag behind Redis, by when to see to them
--   ended               zset    ids by when they ended
--   callbacks           zset    ids by when their callback is next due
--   awaited             set     jobs that wait for their scan
--   cramped             zset    jobs that wait for room on the disk, by the bytes that they need
--   work:ID             hash    the plan's name, counts of parts and of lost attempts, and a setback
--   ready:LANE          zset    `ID:STEP` by priority and then by age
--   running:ID          zset    a job's leases, by step
--   leases              zset    all leases, by when they end
--   lease:TOKEN         hash    which step it is for, who holds it, and how far they are
--   bytes               hash    each owner's stored bytes
--   usual               string  the seconds of work that recent jobs took
--   restored            string  there while Redis is known to agree with the disk
--   restoring           string  tells a restoration that Redis was not emptied again under it
--   inventory           set     which of the above exist, so that the loss of any is noticed
--
-- The loss of a loose key does no harm, and no record could replace it:
--
--   loose:deleted:ID    string  keeps a slow process from bringing a deleted job back
--   loose:totals        hash    counters for metrics
--   loose:workers       hash    each worker, as JSON
--   loose:swept         string  when leases were last checked
--   loose:tenant:NAME   string  a role that uses the home
--   loose:probe         string  written to see that Redis takes changes
--   loose:celery:*              the queues

local call = redis.call
local INVENTORY, LOST = PREFIX .. 'inventory', 'a key was lost'
local existed = {} -- of each key that this operation has named

local function loose(...) return PREFIX .. 'loose:' .. table.concat({ ... }, ':') end

local function key(...)
  local name = PREFIX .. table.concat({ ... }, ':')
  if existed[name] == nil then
    existed[name] = call('EXISTS', name)
    if existed[name] == 0 and call('SISMEMBER', INVENTORY, name) == 1 then error(LOST, 0) end
  end
  return name
end

local function take_inventory()
  for name, before in pairs(existed) do
    if call('EXISTS', name) ~= before then call(before == 0 and 'SADD' or 'SREM', INVENTORY, name) end
  end
end

-- Drop all that the records can replace.
local function wipe()
  local cursor = '0'
  repeat
    local found = call('SCAN', cursor, 'MATCH', PREFIX .. '*', 'COUNT', 1000)
    cursor = found[1]
    for _, name in ipairs(found[2]) do
      if string.find(name, loose(), 1, true) ~= 1 then call('DEL', name) end
    end
  until cursor == '0'
  existed = {}
end

-- A heartbeat stays out of Redis's log on disk, which an idle service would otherwise fill.
local function unlogged(...)
  redis.set_repl(redis.REPL_NONE)
  local reply = call(...)
  redis.set_repl(redis.REPL_ALL)
  return reply
end
