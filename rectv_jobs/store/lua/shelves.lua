-- Listing and counting jobs, in a time that does not grow with their number, unless for a search.

-- The shelves that hold the jobs of a selection with this status.
local function shelves(selection, status)
  local names = {}
  for _, scope in ipairs(selection.scopes) do
    for _, warned in ipairs(selection.warned) do
      table.insert(names, shelf(status, warned, selection.owner, scope))
    end
  end
  return names
end

-- Count a shelf's jobs that suit the selection, and add the newest `limit` before the cursor.
local function browse(name, selection, limit, found)
  local first, last, before = selection.first, selection.last, selection.before
  local function take(id, serial) table.insert(found, { id = id, serial = tonumber(serial) }) end
  if selection.text == '' then
    local some = limit == 0 and {}
      or call('ZREVRANGEBYSCORE', name, '(' .. before, first, 'WITHSCORES', 'LIMIT', 0, limit)
    for i = 1, #some, 2 do take(some[i], some[i + 1]) end
    return call('ZCOUNT', name, first, '(' .. last)
  end
  local total, all = 0, call('ZREVRANGEBYSCORE', name, '(' .. last, first, 'WITHSCORES')
  for i = 1, #all, 2 do
    -- Only a job that is missing is worth the inventory's time.
    local text = call('HGET', PREFIX .. 'job:' .. all[i], 'search') or get(all[i], 'search')
    if string.find(text, selection.text, 1, true) then
      total = total + 1
      if limit > 0 and tonumber(all[i + 1]) < tonumber(before) then
        take(all[i], all[i + 1])
        limit = limit - 1
      end
    end
  end
  return total
end

-- Returns the count for each status given, the next cursor, and a line for each job of the page.
function operations.list(text, limit, ...)
  local selection, counts, found = cjson.decode(text), {}, {}
  limit = tonumber(limit)
  for i, status in ipairs({ ... }) do
    counts[i] = 0
    for _, name in ipairs(shelves(selection, status)) do
      local most = selection.statuses[status] and limit + 1 or 0
      counts[i] = counts[i] + browse(name, selection, most, found)
    end
  end
  table.sort(found, function(a, b) return a.serial > b.serial end)
  local lines = {}
  for i = 1, math.min(#found, limit) do lines[i] = view(found[i].id, 'brief') end
  return { counts, #found > limit and found[limit].serial, table.concat(lines, '\n') }
end

function operations.owners(...)
  local names = {}
  for _, scope in ipairs({ ... }) do
    for _, name in ipairs(call('HKEYS', key('owners', scope))) do table.insert(names, name) end
  end
  return names
end

function operations.ids(...)
  local lists = {}
  for i, status in ipairs({ ... }) do lists[i] = table.concat(with_status(status), ' ') end
  return table.concat(lists, ' ')
end

function operations.scans_in_use()
  local scans = {}
  for id in string.gmatch(operations.ids('accepted', 'running'), '%S+') do
    table.insert(scans, get(id, 'scan'))
  end
  return scans
end

function operations.statistics(...)
  local jobs = {}
  for i, status in ipairs({ ... }) do jobs[i] = tally(status, 'all') end
  return { jobs, call('HVALS', key('bytes')), call('HGETALL', loose('totals')) }
end
