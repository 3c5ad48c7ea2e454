-- The keys in Redis, and how the loss of one is noticed.
--
-- The files of this folder are joined into one script, in the order that script.py lists. Redis
-- runs a script alone and to its end, so each operation is atomic. PREFIX starts all of a home's
-- keys, and ARGV holds the operation's name and its arguments. Times are in seconds on Redis's
-- clock, because the clocks of the hosts may disagree.
--
-- Running services hold these keys and hash fields, so their stored names must not change. Where a
-- stored name says little, the script uses the constant in capitals beside it.
--
-- Tracked keys can be rebuilt from the records on disk, and all are if any one is lost:
--
--   job:ID            hash    the record, and the fields that operations need (below)
--   shown:ID          hash    CHANGES: the fields of the Job that differ from the record, as JSON
--   shelf:STATUS:HAS_WARNINGS:OWNER:SCOPE
--                     zset    JOB_INDEX: ids by serial number. An empty OWNER means everyone, and
--                             selection.py defines the scopes
--   owners:SCOPE      hash    how many jobs each owner has in the scope
--   serial            string  the newest job's serial number
--   requests          hash    the job that each idempotency key made
--   reserved          zset    jobs whose record may not be on disk yet, by when they were made
--   unsettled         zset    UNSYNCED: jobs whose files lag behind Redis, by when to update them
--   ended             zset    ids by when they ended
--   callbacks         zset    ids by when their callback is next due
--   awaited           set     AWAITING_SCAN: jobs that wait for their scan
--   cramped           zset    AWAITING_DISK: jobs that wait for disk space, by the bytes needed
--   work:ID           hash    the state of a job's steps (below)
--   ready:QUEUE       zset    the steps that can be claimed, as `ID:STEP`, by the job's `order`
--   running:ID        zset    the tokens of a job's leases, by step
--   leases            zset    the tokens of all leases, by when they expire
--   lease:TOKEN       hash    one lease (below)
--   bytes             hash    the size of each owner's results
--   usual             string  MEAN_JOB_SECONDS: a moving average of the slot time that a job takes
--   restored          string  exists while Redis is known to agree with the records
--   restoring         string  the ticket of the latest restore, which a new loss deletes
--   inventory         set     the names of the tracked keys that should exist
--
-- Untracked keys have no copy on disk, and losing one does no harm:
--
--   loose:deleted:ID  string  a tombstone, so that a slow process cannot bring a deleted job back
--   loose:totals      hash    counters for the metrics
--   loose:workers     hash    each worker's last heartbeat, as JSON
--   loose:swept       string  when leases were last checked for expiry
--   loose:tenant:NAME string  a process that uses the home: see single_broker.py
--   loose:probe       string  written to test that Redis accepts writes
--   loose:celery:*            Celery's queues
--
-- The fields of job:ID, beside those that are named as in records.py and job.py:
--
--   record, brief     the record as JSON, and the Job less its long arrays, for lists
--   warned            1 if the job has warnings, and otherwise 0
--   scopes            the scopes that index it, separated by spaces
--   lane              its queue: `any` or `cuda`
--   order             its rank in that queue, by priority and then by age. Lowest runs first
--   reference         the real path of its reference, if it has one. An upload there is kept
--   search            the text that a search looks through
--   verdict           its outcome as JSON, from when that is decided until it is on disk
--   worked            the seconds for which it has occupied slots
--   typical           1 if its duration counts towards MEAN_JOB_SECONDS
--   previews          how many previews it has had
--
-- The fields of work:ID:
--
--   plan              the name of the plan's folder
--   parts, solved     how many parts there are, and how many of them are solved
--   tokens:STEP       the tokens of all attempts at the step, separated by spaces
--   losses:STEP       how many of those attempts died or hung
--   setback           why a step was requeued. It is the job's message until the next claim
--
-- The fields of lease:TOKEN:
--
--   id, step          the job and its step
--   worker, process   the worker's name, and the process id of its slot
--   after             the token of the part before this one in the same slot, if it is read ahead
--   since             when it began to occupy the slot
--   share             the fraction of the step that is done
--   leaving           set once its worker has been asked to stop

local CHANGES, JOB_INDEX, UNSYNCED = 'shown', 'shelf', 'unsettled'
local AWAITING_SCAN, AWAITING_DISK, MEAN_JOB_SECONDS = 'awaited', 'cramped', 'usual'

local call = redis.call
local INVENTORY, KEY_LOST = PREFIX .. 'inventory', 'a key was lost'
local existed_before = {} -- 1 or 0, for each tracked key that this operation has named

local function untracked_key(...) return PREFIX .. 'loose:' .. table.concat({ ... }, ':') end

-- Returns a tracked key's full name. Raises KEY_LOST if the inventory lists it and it is gone.
local function key(...)
  local name = PREFIX .. table.concat({ ... }, ':')
  if existed_before[name] == nil then
    existed_before[name] = call('EXISTS', name)
    if existed_before[name] == 0 and call('SISMEMBER', INVENTORY, name) == 1 then
      error(KEY_LOST, 0)
    end
  end
  return name
end

-- Adds to the inventory the keys that this operation made, and removes those that it deleted.
local function update_inventory()
  for name, before in pairs(existed_before) do
    if call('EXISTS', name) ~= before then
      call(before == 0 and 'SADD' or 'SREM', INVENTORY, name)
    end
  end
end

-- Deletes all of the home's tracked keys, so that they can be rebuilt from the records.
local function drop_tracked_keys()
  local cursor = '0'
  repeat
    local found = call('SCAN', cursor, 'MATCH', PREFIX .. '*', 'COUNT', 1000)
    cursor = found[1]
    for _, name in ipairs(found[2]) do
      if string.find(name, untracked_key(), 1, true) ~= 1 then call('DEL', name) end
    end
  until cursor == '0'
  existed_before = {}
end

-- Calls Redis without writing to its append-only file, which heartbeats would otherwise fill.
local function unlogged(...)
  redis.set_repl(redis.REPL_NONE)
  local reply = call(...)
  redis.set_repl(redis.REPL_ALL)
  return reply
end
