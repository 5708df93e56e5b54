-- Builds the library for the Lua that runs this script, and lru-replay, into build/rock.

local windows = package.config:sub(1, 1) == "\\"

local function fail(message, ...)
    io.stderr:write("lua-lru-rs: ", message:format(...), "\n")
    os.exit(1)
end

local function read(path)
    local file = io.open(path, "rb")
    if not file then
        return nil
    end
    local content = file:read "*a"
    file:close()
    return content
end

local function succeeds(command)
    local result = os.execute(command)
    return result == true or result == 0
end

local function output_of(command)
    local pipe = assert(io.popen(command .. " 2>&1"))
    local output = pipe:read "*a":gsub("%s+$", "")
    pipe:close()
    return output
end

local function check_cargo()
    local function ordinal(major, minor)
        return major and 1000 * tonumber(major) + tonumber(minor)
    end
    local needed = read "Cargo.toml":match 'rust%-version = "(.-)"'
    local answer = output_of "cargo --version"

    local found = ordinal(answer:match "cargo (%d+)%.(%d+)")
    if not found then
        fail("building needs cargo, and `cargo --version` said: %s\n"
            .. "Install Rust %s or later with rustup and put cargo on PATH, or install a binary rock.", answer, needed)
    elseif found < ordinal(needed:match "(%d+)%.(%d+)") then
        fail("building needs Rust %s or later, and this is %s.\n"
            .. "Run `rustup update stable`, or install a binary rock.", needed, answer)
    end
end

-- Builds a target, and copies it from whichever name this platform gives it.
local function build(folder, arguments, names, installed_name, environment)
    -- A folder each, or the two builds of the library would keep replacing one another.
    local target = (os.getenv "CARGO_TARGET_DIR" or "target") .. "/" .. folder
    local command = ('cargo rustc --release --locked --target-dir "%s" %s'):format(target, arguments)
    if not succeeds(environment .. command) then
        fail("cargo could not build %s; its messages are above.", installed_name)
    end
    for _, name in ipairs(names) do
        local content = read(("%s/%s/release/%s"):format(target, os.getenv "CARGO_BUILD_TARGET" or ".", name))
        if content then
            local file = assert(io.open("build/rock/" .. installed_name, "wb"))
            assert(file:write(content))
            assert(file:close())
            return
        end
    end
    fail("cargo left no %s under %s.", table.concat(names, " or "), target)
end

check_cargo()
succeeds(windows and [[if not exist build\rock mkdir build\rock]] or "mkdir -p build/rock")

build("replay", "-p lru-replay --bin lru-replay", { "lru-replay", "lru-replay.exe" }, "lru-replay" .. (windows and ".exe" or ""), "")

-- With musl, Rust links the C library statically unless told not to, and then makes no shared library.
local function is_musl()
    local target = os.getenv "CARGO_BUILD_TARGET" or output_of "rustc -vV":match "host: (%S+)" or ""
    return target:find "musl"
end
local environment = not windows and is_musl() and 'RUSTFLAGS="$RUSTFLAGS -C target-feature=-crt-static" ' or ""

local feature = "lua" .. _VERSION:gsub("%D", "")
build("module", "-p lru-lua --lib --features " .. feature,
    { "liblru_lua.so", "liblru_lua.dylib", "lru_lua.dll" }, windows and "core.dll" or "core.so", environment)
