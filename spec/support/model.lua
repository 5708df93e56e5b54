-- The cache as simply as it can be written: an array, newest first.
--
-- Under a policy other than LRU the model cannot know which live entry leaves, so it asks `choose`,
-- and checks only that this entry was allowed to.

local Model = {}
Model.__index = Model

function Model.new(options, choose)
    return setmetatable({
        max_size = options.max_size or math.huge, max_bytes = options.max_bytes, ttl = options.ttl,
        clock = options.clock, choose = choose, entries = {}, removals = {},
        hits = 0, misses = 0, evictions = 0, expirations = 0,
    }, Model)
end

function Model:is_expired(entry)
    return self.clock() >= entry.deadline
end

function Model:find(key)
    for index, entry in ipairs(self.entries) do
        if rawequal(entry.key, key) then
            return entry, index
        end
    end
end

function Model:live(key)
    local entry = self:find(key)
    return entry and not self:is_expired(entry) and entry or nil
end

function Model:unlink(entry)
    return table.remove(self.entries, select(2, self:find(entry.key)))
end

function Model:remove(entry, cause, silently)
    self:unlink(entry)
    local reason = self:is_expired(entry) and "expired" or cause
    self.evictions = self.evictions + (reason == "evicted" and 1 or 0)
    self.expirations = self.expirations + (reason == "expired" and 1 or 0)
    if not silently then
        table.insert(self.removals, { key = entry.key, value = entry.value, reason = reason })
    end
end

function Model:bytes()
    local bytes = 0
    for _, entry in ipairs(self.entries) do
        bytes = bytes + entry.size
    end
    return self.max_bytes and bytes or 0
end

function Model:first_expired()
    local first
    for _, entry in ipairs(self.entries) do
        if self:is_expired(entry) and (not first or entry.deadline < first.deadline) then
            first = entry
        end
    end
    return first
end

function Model:make_room(count, size)
    local removed = {}
    while #self.entries + count > self.max_size or (self.max_bytes and self:bytes() + size > self.max_bytes) do
        local victim = self:first_expired() or self.choose(self)
        self:remove(assert(victim, "the victim was not held, or was just written"), "evicted")
        removed[#removed + 1] = victim
    end
    return removed
end

function Model:put(key, value, ttl, size)
    local old, live, first = self:find(key), self:live(key), nil
    if old then
        self:remove(old, value == nil and "deleted" or "replaced", rawequal(old.value, value))
    end
    if value ~= nil then
        first = self:make_room(1, size)[1]
        local deadline = self.clock() + (ttl or self.ttl or math.huge)
        table.insert(self.entries, 1, { key = key, value = value, size = size, deadline = deadline })
    end
    return live and live.value, first and first.key, first and first.value
end

function Model:get(key)
    local entry = self:live(key)
    if not entry then
        self.misses = self.misses + 1
        return nil
    end
    self.hits = self.hits + 1
    table.insert(self.entries, 1, self:unlink(entry))
    return entry.value
end

function Model:touch(key, ttl)
    local entry = self:live(key)
    if entry then
        entry.deadline = self.clock() + (ttl or self.ttl or math.huge)
        table.insert(self.entries, 1, self:unlink(entry))
    end
    return entry ~= nil
end

function Model:take(key)
    local entry = self:live(key)
    return entry and self:unlink(entry).value
end

function Model:purge()
    local count = 0
    for entry in self.first_expired, self do
        self:remove(entry, "expired")
        count = count + 1
    end
    return count
end

function Model:resize(max_size, max_bytes)
    self.max_size, self.max_bytes = max_size or self.max_size, max_bytes or self.max_bytes
    return #self:make_room(0, 0)
end

function Model:keys()
    local keys = {}
    for _, entry in ipairs(self.entries) do
        if not self:is_expired(entry) then
            keys[#keys + 1] = entry.key
        end
    end
    return keys
end

return Model
