-- Which workers are alive, and what waits for them.

local function leases_by_worker()
  local held = {}
  for _, token in ipairs(members('leases')) do
    local lease = call('HMGET', key('lease', token), 'worker', 'process', 'id')
    held[lease[1]] = held[lease[1]] or {}
    table.insert(held[lease[1]], { token, lease[2], lease[3] })
  end
  return held
end

-- Returns the worker's leases, each as its token, its process and its job.
function operations.greet(description, seconds)
  local worker = cjson.decode(description)
  worker.expires = now + seconds
  unlogged('HSET', loose('workers'), worker.name, cjson.encode(worker))
  for _, text in ipairs(call('HVALS', loose('workers'))) do
    local other = cjson.decode(text)
    if other.expires < now then call('HDEL', loose('workers'), other.name) end
  end
  return leases_by_worker()[worker.name] or {}
end

function operations.leave(name)
  call('HDEL', loose('workers'), name)
end

function operations.announce_tenant(name)
  unlogged('SET', loose('tenant', name), 1, 'EX', 600)
end

function operations.is_tenant(name)
  return call('EXISTS', loose('tenant', name))
end

-- The seconds of work that are left, with the usual job standing in for those not yet begun.
-- Nothing while there is no job to judge by.
local function work_left()
  local usual, left, unknown = tonumber(call('GET', key('usual'))), 0, 0
  for _, id in ipairs(with_status('running')) do
    local seconds, percent = shown_number(id, 'seconds_left'), shown_number(id, 'progress')
    if seconds > 0 then
      seconds = seconds * slots_of(id)
      left, usual = left + seconds, usual or 100 * seconds / (100 - percent)
    else
      unknown = unknown + 1 - percent / 100
    end
  end
  local held_back = call('SCARD', key('awaited')) + call('ZCARD', key('cramped'))
  unknown = unknown + tally('accepted', 'all') - held_back
  return (usual or unknown == 0) and tostring(left + unknown * (usual or 0))
end

-- The workers, the steps that are ready in each lane, the jobs that have not started, how many
-- of those lack room, and the work that is left.
function operations.fleet(...)
  local held, workers, ready = leases_by_worker(), {}, {}
  for i, worker in ipairs(living_workers()) do
    worker.busy = 0
    for _, lease in ipairs(held[worker.name] or {}) do
      if takes_slot(lease[1]) then worker.busy = worker.busy + 1 end
    end
    workers[i] = cjson.encode(worker)
  end
  for i, lane in ipairs({ ... }) do ready[i] = call('ZCARD', key('ready', lane)) end
  return { workers, ready, tally('accepted', 'all'), call('ZCARD', key('cramped')), work_left() }
end

-- Fail the jobs that have yet to start in a lane that no worker serves.
function operations.refuse(lane, message)
  local reason = obstacle(lane)
  if not reason or reason == STARTING then return end
  for _, member in ipairs(members('ready', lane)) do
    local id = string.match(member, '(%x+):0+$')
    if id then fail(id, message) end
  end
end
