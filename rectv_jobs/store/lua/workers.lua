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
  call('HSET', key('workers'), worker.name, cjson.encode(worker))
  for _, text in ipairs(call('HVALS', key('workers'))) do
    local other = cjson.decode(text)
    if other.expires < now then call('HDEL', key('workers'), other.name) end
  end
  return leases_by_worker()[worker.name] or {}
end

function operations.leave(name)
  call('HDEL', key('workers'), name)
end

-- The workers, the jobs that have not started, and the steps that are ready in each lane.
function operations.fleet(...)
  local held, workers, ready = leases_by_worker(), {}, {}
  for i, worker in ipairs(living_workers()) do
    worker.busy = #(held[worker.name] or {})
    workers[i] = cjson.encode(worker)
  end
  for i, lane in ipairs({ ... }) do ready[i] = call('ZCARD', key('ready', lane)) end
  return { workers, call('ZCARD', key('index', 'accepted', '')), ready }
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
