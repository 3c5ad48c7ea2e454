-- Making, reading, ending and removing jobs.

local RESERVATION_SECONDS = 5 -- after which one no longer counts against its owner's limit

local function changes(id)
  local fields, entries = call('HGETALL', key('shown', id)), {}
  for i = 1, #fields, 2 do table.insert(entries, '"' .. fields[i] .. '":' .. fields[i + 1]) end
  return '{' .. table.concat(entries, ',') .. '}'
end

local function lack_of_workers(id)
  if ENDED[get(id, 'status')] or call('EXISTS', key('running', id)) == 1 then return '{}' end
  local lane = get(id, 'lane')
  local reason = call('SISMEMBER', key('awaited'), id) == 0 and obstacle(lane)
  local wanted = lane == 'cuda' and 'Waiting for a GPU worker: ' or 'Waiting for a worker: '
  return reason and cjson.encode({ message = wanted .. reason }) or '{}'
end

-- One line of JSON: a stored document, and the layers of changes to lay over it.
local function view(id, document)
  return '[' .. get(id, document) .. ',' .. changes(id) .. ',' .. lack_of_workers(id) .. ']'
end

local function queued(owner)
  local jobs = call('ZCARD', key('index', 'accepted', owner))
    + call('ZCARD', key('index', 'running', owner))
  for _, id in ipairs(call('ZRANGEBYSCORE', key('reserved'), now - RESERVATION_SECONDS, 'inf')) do
    if get(id, 'owner') == owner then jobs = jobs + 1 end
  end
  return jobs
end

local function reservation(id)
  return { id, get(id, 'fingerprint'), get(id, 'serial'), get(id, 'created'), get(id, 'status') }
end

function operations.time()
  return tostring(now)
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
function operations.reserve(id, owner, request, fingerprint, most_queued)
  local earlier = operations.recall(request)
  if earlier then return earlier end
  if most_queued ~= '' and queued(owner) >= tonumber(most_queued) then return false end
  -- Milliseconds, so that serial numbers keep rising when Redis has lost its data.
  local serial = math.max(math.floor(now * 1000), (call('GET', key('serial')) or 0) + 1)
  call('SET', key('serial'), serial)
  set(id, 'owner', owner, 'request', request, 'fingerprint', fingerprint)
  set(id, 'serial', serial, 'created', tostring(now))
  if request ~= '' then call('HSET', key('requests'), request, id) end
  call('ZADD', key('reserved'), now, id)
  return reservation(id)
end

-- Take in a record from the disk: that of a new job, of an ending, or one that Redis has lost.
function operations.admit(id, status, bytes, waits, calls_back, ...)
  if call('EXISTS', key('deleted', id)) == 1 then return 'deleted' end
  local before = get(id, 'status')
  if ENDED[before] or (before and not ENDED[status]) then return 'known' end
  set(id, ...)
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
    unindex(id)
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
  call('SET', key('deleted', id), 1)
  call('ZADD', key('unsettled'), now, id)
  return true
end

function operations.cancel(id)
  decide(id, cjson.encode({ status = 'dismissed', message = 'Cancelled' }))
  return get(id, 'status')
end

-- What the disk should hold of a job that is over: 'deleted', or its last view and its verdict.
function operations.ending(id)
  if call('EXISTS', key('deleted', id)) == 1 then return 'deleted' end
  local verdict = get(id, 'verdict')
  if verdict or ENDED[get(id, 'status')] then
    return { view(id, 'record'), verdict or '{}', get(id, 'finished') }
  end
end

function operations.settled(id, as_deleted)
  if call('EXISTS', key('deleted', id)) ~= tonumber(as_deleted) then return end
  call('ZREM', key('unsettled'), id)
  call('EXPIRE', key('deleted', id), 3600)
end

local function newest(index, before, limit, text)
  if text == '' then
    return call('ZCARD', index),
      call('ZREVRANGEBYSCORE', index, '(' .. before, 0, 'WITHSCORES', 'LIMIT', 0, limit)
  end
  local total, found = 0, {}
  for _, id in ipairs(call('ZREVRANGE', index, 0, -1)) do
    if string.find(get(id, 'search'), text, 1, true) then
      total = total + 1
      local serial = #found < 2 * limit and get(id, 'serial')
      if serial and tonumber(serial) < tonumber(before) then
        table.insert(found, id)
        table.insert(found, serial)
      end
    end
  end
  return total, found
end

function operations.list(owner, text, before, limit, ...)
  limit = tonumber(limit)
  local total, found = 0, {}
  for _, status in ipairs({ ... }) do
    local matches, some = newest(key('index', status, owner), before, limit + 1, text)
    total = total + matches
    for i = 1, #some, 2 do table.insert(found, { id = some[i], serial = tonumber(some[i + 1]) }) end
  end
  table.sort(found, function(a, b) return a.serial > b.serial end)
  local lines = {}
  for i = 1, math.min(#found, limit) do lines[i] = view(found[i].id, 'brief') end
  return { total, #found > limit and found[limit].serial, table.concat(lines, '\n') }
end

function operations.ids(...)
  local lists = {}
  for i, status in ipairs({ ... }) do lists[i] = table.concat(members('index', status, ''), ' ') end
  return table.concat(lists, ' ')
end

function operations.scans_in_use()
  local scans = {}
  for id in string.gmatch(operations.ids('accepted', 'running'), '%S+') do
    table.insert(scans, get(id, 'scan'))
  end
  return scans
end

function operations.stored_bytes(owner)
  return call('HGET', key('bytes'), owner)
end

function operations.statistics(...)
  local jobs = {}
  for i, status in ipairs({ ... }) do jobs[i] = call('ZCARD', key('index', status, '')) end
  return { jobs, call('HVALS', key('bytes')), call('HGETALL', key('totals')) }
end
