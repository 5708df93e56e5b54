-- The conf.lua of a LÖVE game that needs no screen and no sound, and that exits on an error.

function love.conf(settings)
    for name in pairs(settings.modules) do
        settings.modules[name] = false
    end
end

function love.errorhandler(err)
    print(err)
    os.exit(1)
end
