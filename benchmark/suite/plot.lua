-- Draws the speed of each case against the fastest peer, one panel a runtime.

local ROW, LABELS, PANEL, GAP, TOP = 17, 210, 200, 26, 58

-- `ratios[runtime][name]` may be missing.
return function(runtimes, names, ratios)
    local most = 2
    for _, of_runtime in pairs(ratios) do
        for _, ratio in pairs(of_runtime) do
            most = math.max(most, math.ceil(ratio))
        end
    end
    local width, bottom = LABELS + #runtimes * (PANEL + GAP), TOP + #names * ROW
    local parts = {}
    local function add(format, ...)
        parts[#parts + 1] = format:format(...)
    end

    add("<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' font-family='sans-serif' font-size='11'>",
        width, bottom + 12)
    add "<rect width='100%%' height='100%%' fill='white'/>"
    add("<text x='10' y='20' font-size='13' font-weight='bold'>%s</text>",
        "Speed as a multiple of the fastest peer's (the line is 1)")
    for row, name in ipairs(names) do
        add("<text x='%d' y='%d' text-anchor='end'>%s</text>", LABELS - 10, TOP + row * ROW - 5, name)
    end
    for panel, runtime in ipairs(runtimes) do
        local left, unit = LABELS + (panel - 1) * (PANEL + GAP), (PANEL - 20) / most
        add("<text x='%d' y='%d' font-weight='bold'>%s</text>", left, TOP - 10, runtime)
        for row, name in ipairs(names) do
            local ratio, y = ratios[runtime][name], TOP + (row - 1) * ROW
            if ratio then
                add("<rect x='%d' y='%d' width='%.1f' height='%d' fill='%s'/>",
                    left, y + 2, ratio * unit, ROW - 4, ratio < 1 and "#D55E00" or "#56B4E9")
            end
            add("<text x='%.1f' y='%d'>%s</text>", left + math.max(ratio or 0, 1) * unit + 4, y + ROW - 5,
                ratio and ("%.1f"):format(ratio) or "no peer")
        end
        add("<path d='M%.1f %d V%d' stroke='black'/>", left + unit, TOP - 2, bottom + 2)
    end
    return table.concat(parts, "\n") .. "\n</svg>\n"
end
