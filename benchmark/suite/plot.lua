-- Draws the speed of each case against the fastest peer, one panel a runtime.

local ROW, LABELS, PANEL, GAP, TOP = 17, 260, 220, 36, 72
-- The scale is logarithmic, so that a half is as far from 1 as a 2 is. Bars stop at its ends.
local TICKS = { 0.25, 0.5, 1, 2, 4, 8, 16 }

-- `ratios[runtime][name]` may be missing.
return function(runtimes, names, ratios)
    local width, bottom = LABELS + #runtimes * (PANEL + GAP), TOP + #names * ROW
    local parts = {}
    local function add(format, ...)
        parts[#parts + 1] = format:format(...)
    end

    add("<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' font-family='sans-serif' font-size='11'>",
        width, bottom + 12)
    add "<rect width='100%%' height='100%%' fill='white'/>"
    add("<text x='10' y='20' font-size='13' font-weight='bold'>%s</text>",
        "Speed as a multiple of the fastest peer's (logarithmic scale)")
    for row, name in ipairs(names) do
        add("<text x='%d' y='%d' text-anchor='end'>%s</text>", LABELS - 10, TOP + row * ROW - 5, name)
    end
    for panel, runtime in ipairs(runtimes) do
        local left = LABELS + (panel - 1) * (PANEL + GAP)
        local function x_of(ratio)
            local share = math.log(ratio / TICKS[1]) / math.log(TICKS[#TICKS] / TICKS[1])
            return left + PANEL * math.max(0, math.min(1, share))
        end
        add("<text x='%d' y='%d' font-weight='bold'>%s</text>", left, TOP - 26, runtime)
        for _, tick in ipairs(TICKS) do
            add("<text x='%.1f' y='%d' text-anchor='middle'>%g</text>", x_of(tick), TOP - 8, tick)
            add("<path d='M%.1f %d V%d' stroke='%s'/>", x_of(tick), TOP - 2, bottom + 2,
                tick == 1 and "black" or "#dddddd")
        end
        for row, name in ipairs(names) do
            local ratio, y = ratios[runtime][name], TOP + (row - 1) * ROW
            if ratio then
                local from, to = x_of(math.min(ratio, 1)), x_of(math.max(ratio, 1))
                add("<rect x='%.1f' y='%d' width='%.1f' height='%d' fill='%s'/>",
                    from, y + 2, to - from, ROW - 4, ratio < 1 and "#D55E00" or "#56B4E9")
                add("<text x='%.1f' y='%d'>%.2f</text>", to + 4, y + ROW - 5, ratio)
            end
        end
    end
    return table.concat(parts, "\n") .. "\n</svg>\n"
end
