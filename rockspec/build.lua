-- Builds the native library and the command lru-replay with cargo, and puts them in build/rock for LuaRocks to install.
-- The library is built for the version of Lua that runs this script.

local windows = package.config:sub(1, 1) == "\\"

local HOW_TO_GET_RUST = [[
Install Rust %s or later in one of these ways, and then try again:
  - If you have rustup, run `rustup update stable` and `rustup default stable`.
  - If you do not, get it from https://rustup.rs. It installs Rust in your home folder, and needs no root access.
  - Without rustup, use one of Rust's standalone installers, or your system's package if that is recent enough.
If it is installed already, put its folder (usually ~/.cargo/bin) first on PATH. Note that sudo may reset PATH.
The binary packages of a release need no Rust; see docs/installing.md.]]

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

-- Turns the two parts of a version such as 1.95 into one number that can be compared. Returns nil for no version.
local function version_number(major, minor)
    return major and 1000 * tonumber(major) + tonumber(minor)
end

-- Stops with advice unless cargo is there, and is at least the version of Rust that Cargo.toml asks for.
local function check_cargo()
    local needed = read "Cargo.toml":match 'rust%-version = "(.-)"'
    local answer = output_of "cargo --version"
    local advice = HOW_TO_GET_RUST:format(needed)

    local found = version_number(answer:match "cargo (%d+)%.(%d+)")
    if not found then
        fail("building needs cargo, Rust's build tool, but `cargo --version` said: %s\n%s", answer, advice)
    elseif found < version_number(needed:match "(%d+)%.(%d+)") then
        fail("building needs Rust %s or later, and this is %s.\n%s", needed, answer, advice)
    end
end

-- Runs cargo, and copies its result to build/rock. `names` lists the names that the result has on different platforms.
local function build(folder, arguments, names, installed_name, environment)
    -- Each build has its own target folder, so that it does not invalidate the other's compiled crates.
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

build("replay", "-p lru-replay --bin lru-replay", { "lru-replay", "lru-replay.exe" },
    "lru-replay" .. (windows and ".exe" or ""), "")

-- With musl, Rust links the C library statically unless told not to, and then makes no shared library.
local function is_musl()
    local target = os.getenv "CARGO_BUILD_TARGET" or output_of "rustc -vV":match "host: (%S+)" or ""
    return target:find "musl"
end
local environment = not windows and is_musl() and 'RUSTFLAGS="$RUSTFLAGS -C target-feature=-crt-static" ' or ""

local feature = "lua" .. _VERSION:gsub("%D", "")
build("module", "-p lru-lua --lib --features " .. feature,
    { "liblru_lua.so", "liblru_lua.dylib", "lru_lua.dll" }, windows and "core.dll" or "core.so", environment)
