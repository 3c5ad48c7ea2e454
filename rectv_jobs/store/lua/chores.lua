-- What the background threads ask for.

-- Some members that are due. They fall due again after `seconds`, in case the taker dies.
function operations.take(index, most, seconds)
  local ids = call('ZRANGEBYSCORE', key(index), 0, now, 'LIMIT', 0, most)
  for _, id in ipairs(ids) do call('ZADD', key(index), now + seconds, id) end
  return ids
end

function operations.older(index, most, seconds)
  return call('ZRANGEBYSCORE', key(index), 0, now - seconds, 'LIMIT', 0, most)
end

function operations.called(id, delivery, status, delay)
  if not call('ZSCORE', key('callbacks'), id) then return end
  call('HSET', key('shown', id), 'callback', delivery)
  if status == 'pending' then return call('ZADD', key('callbacks'), now + delay, id) end
  count('callbacks_' .. status)
  call('ZREM', key('callbacks'), id)
  call('ZADD', key('unsettled'), now, id)
end

function operations.awaited()
  return call('SMEMBERS', key('awaited'))
end

function operations.scan_arrived(id)
  if call('SREM', key('awaited'), id) == 0 then return end
  offer(id, 0)
end

function operations.scan_overdue(id, message)
  if call('SISMEMBER', key('awaited'), id) == 1 then fail(id, message) end
end

function operations.offer_room(bytes)
  for _, id in ipairs(call('ZRANGEBYSCORE', key('cramped'), 0, bytes)) do
    call('ZREM', key('cramped'), id)
    show(id, { message = 'Waiting for a worker' })
    offer(id, 0)
  end
end
