-- The files of this folder are joined into one script. Redis runs a script alone and to its end,
-- so each operation is atomic. ARGV holds the keys' prefix, the operation's name and its
-- arguments. All times are on Redis's clock, as those of the hosts may disagree.
--
--   job:ID              hash    the record, and the facts about it that operations need
--   shown:ID            hash    fields of the Job that have changed since the record, each as JSON
--   index:STATUS:OWNER  zset    ids by serial number; with no owner, everyone's
--   serial              string  the newest job's serial number
--   requests            hash    the job that each idempotency key made
--   reserved            zset    jobs whose record may not be on disk yet, by when they were made
--   unsettled           zset    jobs whose files lag behind Redis, by when to see to them
--   deleted:ID          string  keeps a slow process from bringing a deleted job back
--   ended               zset    ids by when they ended
--   callbacks           zset    ids by when their callback is next due
--   awaited             set     jobs that wait for their scan
--   work:ID             hash    the plan's name, and counts of parts and of lost attempts
--   ready:LANE          zset    `ID:STEP` by priority and then by age
--   running:ID          zset    a job's leases, by step
--   leases              zset    all leases, by when they end
--   lease:TOKEN         hash    which step it is for, who holds it, and how far they are
--   workers             hash    each worker, as JSON
--   bytes, totals       hash    each owner's stored bytes; counters for metrics
--   swept               string  when leases were last checked
--   restored            string  the run of Redis that was last made to agree with the disk
--   restoring           string  tells a restoration that Redis was not emptied again under it

local ENDED = { successful = true, failed = true, dismissed = true }

local call = redis.call
local clock = call('TIME')
local now = clock[1] + clock[2] / 1e6

local operations = {}

local function key(...) return ARGV[1] .. table.concat({ ... }, ':') end
local function members(...) return call('ZRANGE', key(...), 0, -1) end
local function get(id, field) return call('HGET', key('job', id), field) end
local function set(id, ...) call('HSET', key('job', id), ...) end
local function count(name, amount) call('HINCRBYFLOAT', key('totals'), name, amount or 1) end

local function show(id, fields)
  for name, value in pairs(fields) do call('HSET', key('shown', id), name, cjson.encode(value)) end
end

local function unindex(id)
  local status = get(id, 'status')
  if not status then return end
  for _, owner in ipairs({ '', get(id, 'owner') }) do call('ZREM', key('index', status, owner), id) end
end

local function move(id, status)
  if get(id, 'status') == status then return end
  unindex(id)
  set(id, 'status', status)
  for _, owner in ipairs({ '', get(id, 'owner') }) do
    call('ZADD', key('index', status, owner), get(id, 'serial'), id)
  end
  if not ENDED[status] then show(id, { status = status }) end
end

local function charge(id, bytes)
  local change = bytes - (get(id, 'bytes') or 0)
  call('HINCRBY', key('bytes'), get(id, 'owner'), string.format('%.0f', change))
  set(id, 'bytes', bytes)
end

local function offer(id, step)
  call('ZADD', key('ready', get(id, 'lane')), get(id, 'order'), string.format('%s:%07d', id, step))
end

local function await_scan(id, message)
  call('SADD', key('awaited'), id)
  show(id, { message = message })
end

local function revoke(id, token)
  call('ZREM', key('running', id), token)
  call('ZREM', key('leases'), token)
  call('DEL', key('lease', token))
end

local function hide_activity(id)
  call('HDEL', key('shown', id), 'stage', 'iteration', 'iterations', 'seconds_left')
end

-- Withdraw every step of a job, and make every claim on it stale.
local function halt(id)
  local order = get(id, 'order')
  call('ZREMRANGEBYSCORE', key('ready', get(id, 'lane')), order, order)
  for _, token in ipairs(members('running', id)) do revoke(id, token) end
  call('SREM', key('awaited'), id)
  call('DEL', key('work', id))
  hide_activity(id)
end

-- The first verdict stands. Nobody sees it until it is on disk, so no crash can take it back.
local function decide(id, verdict)
  local status = get(id, 'status')
  if not status or ENDED[status] or get(id, 'verdict') then return end
  halt(id)
  set(id, 'verdict', verdict, 'finished', now)
  call('ZADD', key('unsettled'), now, id)
end

local function fail(id, message)
  decide(id, cjson.encode({ status = 'failed', message = message }))
end

local living
local function living_workers()
  if not living then
    living = {}
    for _, text in ipairs(call('HVALS', key('workers'))) do
      local worker = cjson.decode(text)
      if worker.expires > now then table.insert(living, worker) end
    end
  end
  return living
end

local function suits(worker, lane) return lane == 'any' or worker.device == lane end

local STARTING = "one is starting. Its very first start compiles the solver's kernels"

-- Why no worker would take a step of this lane now, if none would.
local function obstacle(lane)
  local reason = 'none is running'
  for _, worker in ipairs(living_workers()) do
    if suits(worker, lane) then
      if not (worker.problem or worker.starting) then return nil end
      if reason ~= STARTING then reason = worker.problem or STARTING end
    end
  end
  return reason
end
