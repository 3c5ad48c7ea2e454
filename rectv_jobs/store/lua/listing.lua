-- Listing and counting jobs. Through the indexes this does not visit every job, except to search.

-- Returns the indexes that hold a selection's jobs with this status. No job is in two of them.
local function selected_indexes(selection, status)
  local names = {}
  for _, scope in ipairs(selection.scopes) do
    for _, has_warnings in ipairs(selection.warned) do
      table.insert(names, index_key(status, has_warnings, selection.owner, scope))
    end
  end
  return names
end

-- Counts an index's jobs that match the selection, and adds to `found` the newest `limit` of those
-- before the cursor.
local function read_index(name, selection, limit, found)
  local first, last, before = selection.first, selection.last, selection.before
  local function take(id, serial) table.insert(found, { id = id, serial = tonumber(serial) }) end
  if selection.text == '' then
    local page = limit == 0 and {}
      or call('ZREVRANGEBYSCORE', name, '(' .. before, first, 'WITHSCORES', 'LIMIT', 0, limit)
    for i = 1, #page, 2 do take(page[i], page[i + 1]) end
    return call('ZCOUNT', name, first, '(' .. last)
  end
  local total, all = 0, call('ZREVRANGEBYSCORE', name, '(' .. last, first, 'WITHSCORES')
  for i = 1, #all, 2 do
    -- For speed, this goes through `key` and its inventory only if the job is missing.
    local text = call('HGET', PREFIX .. 'job:' .. all[i], 'search') or job_field(all[i], 'search')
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
    for _, name in ipairs(selected_indexes(selection, status)) do
      local max_count = selection.statuses[status] and limit + 1 or 0
      counts[i] = counts[i] + read_index(name, selection, max_count, found)
    end
  end
  table.sort(found, function(a, b) return a.serial > b.serial end)
  local lines = {}
  for i = 1, math.min(#found, limit) do lines[i] = job_layers(found[i].id, 'brief') end
  return { counts, #found > limit and found[limit].serial, table.concat(lines, '\n') }
end

-- Returns the owners of jobs in these scopes, perhaps with repeats.
function operations.owners(...)
  local names = {}
  for _, scope in ipairs({ ... }) do
    for _, name in ipairs(call('HKEYS', key('owners', scope))) do table.insert(names, name) end
  end
  return names
end

-- Returns the ids of the jobs with these statuses, separated by spaces.
function operations.ids(...)
  local lists = {}
  for i, status in ipairs({ ... }) do lists[i] = table.concat(ids_with_status(status), ' ') end
  return table.concat(lists, ' ')
end

function operations.scans_in_use()
  local scans = {}
  for id in string.gmatch(operations.ids('accepted', 'running'), '%S+') do
    table.insert(scans, job_field(id, 'scan'))
    local reference = job_field(id, 'reference')
    if reference then table.insert(scans, reference) end
  end
  return scans
end

-- Returns the count of jobs with each status given, each owner's bytes, and the counters.
function operations.statistics(...)
  local jobs = {}
  for i, status in ipairs({ ... }) do jobs[i] = count_jobs(status, 'all') end
  return { jobs, call('HVALS', key('bytes')), call('HGETALL', untracked_key('totals')) }
end
