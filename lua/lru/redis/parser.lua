-- An incremental parser for what Redis sends on the listener's connection.
--
-- The listener must not wait for the rest of a reply, because the network may stall at any byte. So this parser
-- takes input in chunks of any size, and keeps its position between them. It reports each key as soon as that key
-- is complete, so an invalidation of many keys is never held in memory whole.
--
-- It understands only the replies that a subscribed RESP2 connection gets:
--
--     [ "pong", "" ]                           the answer to a PING
--     [ "message", channel, [ key, ... ] ]     these keys have changed
--     [ "message", channel, null ]             the database was flushed

-- The receiver of the parsed replies.
---@class lru.RedisHandler
---@field on_invalidate fun(self: any, key: string)
---@field on_flush fun(self: any)
---@field on_pong fun(self: any)

---@class lru.RedisParser
---@field private handler lru.RedisHandler
---@field private unparsed string The start of an element that has not arrived in full.
---@field private elements_left number How many elements of the present reply are still to come.
---@field private keys_left number How many keys of the present invalidation are still to come.
---@field private reply_type string? The first element of the present reply, once it has arrived.
local Parser = {}
Parser.__index = Parser

---@param handler lru.RedisHandler
---@return lru.RedisParser
function Parser.new(handler)
    return setmetatable({ handler = handler, unparsed = "", elements_left = 0, keys_left = 0 }, Parser)
end

-- Handles one element: a string, a null, or the header of an array.
---@private
---@param marker string The element's first byte: "*" for an array, and "$" for a string.
---@param length number The length of the array or string. It is negative for a null.
---@param text string? The contents of a string.
function Parser:on_element(marker, length, text)
    if self.keys_left > 0 then
        self.keys_left = self.keys_left - 1
        self.handler:on_invalidate(text or error("Redis announced something that is not a key", 0))
        return
    end

    if self.elements_left == 0 then
        if marker ~= "*" then
            error("Redis sent something that is not a reply", 0)
        end
        self.elements_left = length
        self.reply_type = nil
        return
    end

    self.elements_left = self.elements_left - 1
    self.reply_type = self.reply_type or text or ""
    if self.elements_left > 0 then
        return
    elseif self.reply_type == "pong" then
        self.handler:on_pong()
    elseif self.reply_type == "message" and marker == "*" and length >= 0 then
        self.keys_left = length
    elseif self.reply_type == "message" then
        self.handler:on_flush()
    end
end

-- Parses the next chunk, and calls the handler for all that it completes.
-- It throws on an error reply, and on input that it does not understand.
---@param chunk string
function Parser:feed(chunk)
    local buffer = self.unparsed .. chunk
    local position = 1
    while true do
        local line_end = buffer:find("\r\n", position, true)
        if not line_end then
            break
        end
        local marker = buffer:sub(position, position)
        local line = buffer:sub(position + 1, line_end - 1)
        local length = marker ~= "-" and tonumber(line) or error(line, 0)
        local next_position = line_end + 2
        local text
        if marker == "$" and length >= 0 then
            local text_end = next_position + length - 1
            if text_end + 2 > #buffer then
                break
            end
            text = buffer:sub(next_position, text_end)
            next_position = text_end + 3
        end
        position = next_position
        self:on_element(marker, length, text)
    end
    self.unparsed = buffer:sub(position)
end

return Parser
