-- Making, reading, ending and removing jobs.

local RESERVATION_SECONDS = 5 -- after which one no longer counts against its submitter's limit

local function changes(id)
  local fields, entries = call('HGETALL', key('shown', id)), {}
  for i = 1, #fields, 2 do table.insert(entries, '"' .. fields[i] .. '":' .. fields[i + 1]) end
  return '{' .. table.concat(entries, ',') .. '}'
end

local function lack_of_workers(id)
  if ENDED[get(id, 'status')] or call('EXISTS', key('running', id)) == 1 then return '{}' end
  local lane = get(id, 'lane')
  local reason = not is_held_back(id) and obstacle(lane)
  local wanted = lane == 'cuda' and 'Waiting for a GPU worker: ' or 'Waiting for a worker: '
  return reason and cjson.encode({ message = wanted .. reason }) or '{}'
end

-- One line of JSON: a stored document, and the layers of changes to lay over it.
local function view(id, document)
  return '[' .. get(id, document) .. ',' .. changes(id) .. ',' .. lack_of_workers(id) .. ']'
end

-- Jobs that the beamline has submitted for somebody do not count against their own.
local function queued(submitter)
  local jobs = tally('accepted', 'by=' .. submitter) + tally('running', 'by=' .. submitter)
  for _, id in ipairs(call('ZRANGEBYSCORE', key('reserved'), now - RESERVATION_SECONDS, 'inf')) do
    if get(id, 'submitter') == submitter then jobs = jobs + 1 end
  end
  return jobs
end

local function reservation(id)
  return { id, get(id, 'fingerprint'), get(id, 'serial'), get(id, 'created'), get(id, 'status') }
end

function operations.time()
  return tostring(now)
end

function operations.probe()
  return unlogged('SET', loose('probe'), now)
end

function operations.get(id)
  return get(id, 'status') and view(id, 'record')
end

function operations.recall(request)
  local id = call('HGET', key('requests'), request)
  return id and reservation(id)
end

-- Hold a place for a job. Nobody sees or runs it until it is admitted, so a reservation that a
-- frozen Redis makes on waking leaves no job behind.
function operations.reserve(id, submitter, request, fingerprint, most_queued)
  local earlier = operations.recall(request)
  if earlier then return earlier end
  if most_queued ~= '' and queued(submitter) >= tonumber(most_queued) then return false end
  -- Milliseconds, so that serial numbers keep rising when Redis has lost its data.
  local serial = math.max(math.floor(now * 1000), (call('GET', key('serial')) or 0) + 1)
  call('SET', key('serial'), serial)
  set(id, 'submitter', submitter, 'request', request, 'fingerprint', fingerprint)
  set(id, 'serial', serial, 'created', tostring(now))
  if request ~= '' then call('HSET', key('requests'), request, id) end
  call('ZADD', key('reserved'), now, id)
  return reservation(id)
end

local function count_owner(id, change)
  for scope in scopes(id) do
    local owners, owner = key('owners', scope), get(id, 'owner')
    if call('HINCRBY', owners, owner, change) == 0 then call('HDEL', owners, owner) end
  end
end

-- The last few jobs weigh most: a night's scans are alike.
local function learn_pace(id)
  local seconds = tonumber(get(id, 'typical') == '1' and (get(id, 'worked') or get(id, 'seconds')))
  if not seconds then return end
  local usual = tonumber(call('GET', key('usual'))) or seconds
  call('SET', key('usual'), usual + (seconds - usual) / 4)
end

-- Take in a record from the disk: that of a new job, of an ending, or one that Redis has lost.
function operations.admit(id, status, warned, bytes, waits, calls_back, ...)
  if call('EXISTS', loose('deleted', id)) == 1 then return 'deleted' end
  local before = get(id, 'status')
  if ENDED[before] or (before and not ENDED[status]) then return 'known' end
  set(id, ...)
  if not before then count_owner(id, 1) end
  reshelve(id, 'warned', warned)
  move(id, status)
  if call('ZREM', key('reserved'), id) == 1 then count('submitted') end
  local request, serial = get(id, 'request'), get(id, 'serial')
  if request ~= '' then call('HSET', key('requests'), request, id) end
  if tonumber(serial) > tonumber(call('GET', key('serial')) or 0) then
    call('SET', key('serial'), serial)
  end
  if ENDED[status] then
    halt(id)
    charge(id, bytes)
    call('DEL', key('shown', id))
    call('HDEL', key('job', id), 'verdict')
    call('ZADD', key('ended'), get(id, 'finished'), id)
    if calls_back == '1' then call('ZADD', key('callbacks'), now, id) end
    if before then count(status) end
    learn_pace(id)
  elseif waits == '1' then
    await_scan(id, 'Waiting for the scan')
  else
    offer(id, 0)
  end
  return 'new'
end

-- Drop all that Redis holds of a job or of a reservation.
function operations.forget(id)
  if get(id, 'status') then
    halt(id)
    charge(id, 0)
    unshelve(id)
    count_owner(id, -1)
  end
  local request = get(id, 'request')
  if request and call('HGET', key('requests'), request) == id then
    call('HDEL', key('requests'), request)
  end
  for _, index in ipairs({ 'reserved', 'ended', 'callbacks' }) do call('ZREM', key(index), id) end
  call('DEL', key('job', id), key('shown', id))
end

function operations.abandon(id)
  if not get(id, 'status') then operations.forget(id) end
end

function operations.delete(id)
  if not get(id, 'status') then return false end
  operations.forget(id)
  call('SET', loose('deleted', id), 1)
  call('ZADD', key('unsettled'), now, id)
  return true
end

function operations.cancel(id)
  decide(id, cjson.encode({ status = 'dismissed', message = 'Cancelled' }))
  return get(id, 'status')
end

-- What the disk should hold of a job that is over: 'deleted', or its last view and its verdict.
function operations.ending(id)
  if call('EXISTS', loose('deleted', id)) == 1 then return 'deleted' end
  local verdict = get(id, 'verdict')
  if verdict or ENDED[get(id, 'status')] then
    return { view(id, 'record'), verdict or '{}', get(id, 'finished') }
  end
end

function operations.settled(id, as_deleted)
  if call('EXISTS', loose('deleted', id)) ~= tonumber(as_deleted) then return end
  call('ZREM', key('unsettled'), id)
  call('EXPIRE', loose('deleted', id), 3600)
end

function operations.stored_bytes(owner)
  return call('HGET', key('bytes'), owner)
end
