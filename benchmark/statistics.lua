local M = {}

function M.percentile(samples, percent)
    table.sort(samples)
    return samples[math.max(1, math.ceil(#samples * percent / 100))]
end

function M.mean_and_deviation(samples)
    local sum, squares = 0, 0
    for _, sample in ipairs(samples) do
        sum = sum + sample
    end
    local mean = sum / #samples
    for _, sample in ipairs(samples) do
        squares = squares + (sample - mean) ^ 2
    end
    return mean, math.sqrt(squares / #samples)
end

return M
