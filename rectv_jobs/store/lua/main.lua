-- Redis may have lost a key, all its data, or in a restart the last of it. Until it has been made
-- to agree with the records on disk, it serves nothing but that restoration.

local UNGUARDED = {
  time = true, probe = true, announce_tenant = true, is_tenant = true, admit = true, forget = true,
  ids = true, doubt = true, begin_restoring = true, restored = true,
}
local UNRESTORED = 'UNRESTORED its jobs are being read back from the home'

local function is_restored()
  return call('EXISTS', INVENTORY) == 1 and call('EXISTS', key('restored')) == 1
end

function operations.doubt()
  call('DEL', key('restored'), key('restoring'))
end

function operations.begin_restoring()
  if is_restored() then return false end
  if call('EXISTS', INVENTORY) == 0 then wipe() end -- nothing vouches for what is left
  call('SADD', INVENTORY, INVENTORY) -- so that it is never empty
  call('SET', key('restoring'), now, 'NX')
  return call('GET', key('restoring'))
end

function operations.restored(ticket)
  if ticket == call('GET', key('restoring')) then call('SET', key('restored'), 1) end
end

local function serve(operation, ...)
  if not (UNGUARDED[operation] or is_restored()) then return redis.error_reply(UNRESTORED) end
  local vouched = call('EXISTS', INVENTORY) == 1
  local reply = operations[operation](...)
  if vouched or operation == 'begin_restoring' then take_inventory() end
  return reply
end

local served, reply = pcall(serve, unpack(ARGV))
if served then return reply end
if reply ~= LOST then error(reply, 0) end
wipe()
return redis.error_reply(UNRESTORED)
