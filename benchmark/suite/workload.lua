-- The keys that a case requests, made in advance so that making them is not timed.

local KEY_OF = {
    ["integer"] = function(number) return number end,
    ["short string"] = function(number) return "user:" .. number end,
    ["long string"] = function(number) return ("/a/long/shared/path"):rep(5) .. number end,
    ["table"] = function() return {} end,
    ["strided integer"] = function(number) return number * 65536 end,
    ["strided double"] = function(number) return number / 1024 + 0.1 end,
    -- With its header, each takes just about a page.
    ["strided address"] = function(number) return ("x"):rep(4050) .. 100000 + number end,
    -- They differ only in bits that the direct-mapped index leaves out, so all but one are in hashbrown.
    ["colliding double"] = function(number) return 1 + number * 2 ^ -52 end,
}

-- Each gives the number of distinct keys, and a function that draws the next.
local LOADS = {}

LOADS["all hits"] = function(capacity)
    return capacity, function() return math.random(capacity) end
end

function LOADS.evicting(capacity)
    return 10 * capacity, function() return math.random(10 * capacity) end
end

-- Every write is of a key that has just been evicted.
function LOADS.cyclic(capacity)
    return 2 * capacity, function(step) return (capacity + step - 1) % (2 * capacity) + 1 end
end

-- Zipf with exponent 1, by its continuous approximation.
function LOADS.zipf(capacity)
    return 10 * capacity, function() return math.floor((10 * capacity + 1) ^ math.random()) end
end

-- Returns the distinct keys and the requests.
return function(case)
    math.randomseed(1)
    local distinct, draw = LOADS[case.load](case.capacity)
    local keys, requests = {}, {}
    for number = 1, distinct do
        keys[number] = KEY_OF[case.keys](number)
    end
    for step = 1, math.max(200000, 2 * distinct) do
        requests[step] = keys[draw(step)]
    end
    return keys, requests
end
