-- Redis may have lost all its data, or in a restart the last of it. Until it has been made to
-- agree with the records on disk, it serves nothing but that restoration.

local UNGUARDED = {
  time = true, admit = true, forget = true, ids = true, begin_restoring = true, restored = true,
}

local function this_run()
  local info = redis.pcall('INFO', 'server') -- which an operator may have forbidden
  return type(info) == 'string' and string.match(info, 'run_id:(%x+)') or 'unknown'
end

local function is_restored() return call('GET', key('restored')) == this_run() end

function operations.begin_restoring()
  if is_restored() then return false end
  call('SET', key('restoring'), now, 'NX')
  return this_run() .. call('GET', key('restoring'))
end

function operations.restored(ticket)
  if ticket == this_run() .. (call('GET', key('restoring')) or '') then
    call('SET', key('restored'), this_run())
  end
end

if not (UNGUARDED[ARGV[2]] or is_restored()) then
  return redis.error_reply('UNRESTORED its jobs are being read back from the home')
end
return operations[ARGV[2]](unpack(ARGV, 3))
