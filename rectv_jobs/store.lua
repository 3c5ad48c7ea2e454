-- Every operation of the job store. Redis runs a script alone and to its end, so each is atomic.
-- ARGV holds the operation's name and then its arguments. All times are on Redis's clock.
--
--   rectv:job:ID          hash    the record
--   rectv:serial          string  the newest job's serial number
--   rectv:status:STATUS   zset    ids by serial number, for listing
--   rectv:sent            zset    accepted jobs, by when their message was sent; 0 if none was
--   rectv:reached         string  when the latest message that a worker has taken was sent
--   rectv:leases          zset    running jobs, by when their lease ends
--   rectv:swept           string  when leases were last checked
--   rectv:leaving:WORKER  string  set while a worker shuts down
--   rectv:request:DIGEST  string  the job that an Idempotency-Key made

local SENT, REACHED, LEASES = 'rectv:sent', 'rectv:reached', 'rectv:leases'

local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6

local function record(id) return 'rectv:job:' .. id end
local function get(id, field) return redis.call('HGET', record(id), field) end
local function set(id, ...) redis.call('HSET', record(id), ...) end
local function read(id) return redis.call('HGETALL', record(id)) end

local function unindex(id)
  local status = get(id, 'status')
  if status then redis.call('ZREM', 'rectv:status:' .. status, id) end
  redis.call('ZREM', SENT, id)
  redis.call('ZREM', LEASES, id)
end

local function move(id, status, message)
  unindex(id)
  redis.call('HDEL', record(id), 'stage', 'iteration', 'iterations', 'seconds_left', 'worker')
  set(id, 'status', status, 'message', message)
  redis.call('ZADD', 'rectv:status:' .. status, get(id, 'serial'), id)
end

local function conclude(id, status, message)
  move(id, status, message)
  set(id, 'finished', now)
end

local function requeue(id, message)
  move(id, 'accepted', message)
  set(id, 'progress', 0)
  redis.call('ZADD', SENT, 0, id)
end

local function holds(id, attempt, status)
  return get(id, 'attempt') == attempt and get(id, 'status') == status
end

local operations = { get = read }

function operations.time()
  return tostring(now)
end

function operations.recall(request)
  local id = redis.call('GET', 'rectv:request:' .. request)
  return id and read(id) or {}
end

function operations.create(id, request, deadline, ...)
  -- A frozen Redis runs this on waking, long after the client was told that it failed.
  if now > tonumber(deadline) then return redis.error_reply('it answered too late') end
  if request ~= '' then
    if not redis.call('SET', 'rectv:request:' .. request, id, 'NX') then
      return operations.recall(request)
    end
    set(id, 'request', request)
  end
  set(id, 'id', id, 'serial', redis.call('INCR', 'rectv:serial'), 'created', now, ...)
  move(id, 'accepted', 'Waiting for a worker')
  redis.call('ZADD', SENT, now, id)
  return read(id)
end

function operations.list(before, limit, ...)
  local total, found = 0, {}
  for _, status in ipairs({ ... }) do
    local index = 'rectv:status:' .. status
    total = total + redis.call('ZCARD', index)
    local newest = redis.call(
      'ZREVRANGEBYSCORE', index, '(' .. before, 0, 'WITHSCORES', 'LIMIT', 0, limit + 1)
    for i = 1, #newest, 2 do
      table.insert(found, { id = newest[i], serial = tonumber(newest[i + 1]) })
    end
  end
  table.sort(found, function(a, b) return a.serial > b.serial end)
  local page = {}
  for i = 1, math.min(#found, tonumber(limit)) do page[i] = read(found[i].id) end
  return { total, #found - #page, page }
end

function operations.cancel(id)
  local status = get(id, 'status')
  if status == 'accepted' or status == 'running' then conclude(id, 'dismissed', 'Cancelled') end
  return read(id)
end

function operations.delete(id)
  local request = get(id, 'request')
  if request then redis.call('DEL', 'rectv:request:' .. request) end
  unindex(id)
  return redis.call('DEL', record(id))
end

function operations.claim(id, worker, lease)
  local sent = redis.call('ZSCORE', SENT, id)
  if not sent or redis.call('EXISTS', 'rectv:leaving:' .. worker) == 1 then return {} end
  redis.call('SET', REACHED, sent)
  move(id, 'running', 'Preparing')
  redis.call('HINCRBY', record(id), 'attempt', 1)
  set(id, 'worker', worker, 'started', now, 'stage', 'preparing')
  redis.call('ZADD', LEASES, now + lease, id)
  return read(id)
end

function operations.renew(id, attempt, lease, ...)
  if not holds(id, attempt, 'running') then return 0 end
  set(id, ...)
  redis.call('ZADD', LEASES, now + lease, id)
  return 1
end

function operations.finish(id, attempt, status, message, ...)
  if holds(id, attempt, status) then return 1 end -- a repeat, after a reply that was lost
  if not holds(id, attempt, 'running') then return 0 end
  conclude(id, status, message)
  if ... then set(id, ...) end
  return 1
end

function operations.release(worker)
  redis.call('SET', 'rectv:leaving:' .. worker, 1, 'EX', 3600)
  for _, id in ipairs(redis.call('ZRANGE', LEASES, 0, -1)) do
    if get(id, 'worker') == worker then
      requeue(id, 'Its worker was stopped; waiting for another')
    end
  end
end

function operations.expire(most_losses, grace)
  -- A gap between sweeps means that Redis was away, when no worker could renew. Let them.
  if now - (redis.call('GETSET', 'rectv:swept', now) or now) > tonumber(grace) then
    for _, id in ipairs(redis.call('ZRANGEBYSCORE', LEASES, 0, now + grace)) do
      redis.call('ZADD', LEASES, now + grace, id)
    end
  end
  local failed = {}
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', LEASES, 0, now)) do
    if redis.call('HINCRBY', record(id), 'losses', 1) < tonumber(most_losses) then
      requeue(id, 'Its worker was lost; waiting for another')
    else
      conclude(id, 'failed', 'The worker died or hung in each of ' .. most_losses .. ' attempts. '
        .. "It may have run out of memory: see the worker's log, or set a lower memory_limit.")
      table.insert(failed, id)
    end
  end
  return failed
end

function operations.unannounced(grace, queued)
  -- Messages keep their order, so one is lost if the queue is empty or has moved past it.
  local horizon = now - grace
  if queued ~= '0' then horizon = math.min(horizon, tonumber(redis.call('GET', REACHED) or 0)) end
  local ids = redis.call('ZRANGEBYSCORE', SENT, 0, string.format('(%.17g', math.max(horizon, 1)))
  for _, id in ipairs(ids) do redis.call('ZADD', SENT, now, id) end
  return ids
end

return operations[ARGV[1]](unpack(ARGV, 2))
