# The platforms and the versions of Lua that a release has binaries for. The other scripts of the release source this.

PLATFORMS="linux-x86_64 linux-aarch64 musl-x86_64 macos-x86_64 macos-aarch64 windows-x86_64"
LUA_VERSIONS="5.1 5.2 5.3 5.4 5.5"

# The oldest glibc that the Linux binaries work with. It is also the oldest that Rust supports.
OLDEST_GLIBC=2.17
# The oldest macOS that the binaries ask for. It is the first that runs on Apple's own processors.
OLDEST_MACOS=11.0

# Sets these variables for a platform:
#   triple        Rust's name for it.
#   rock_arch     LuaRocks' name for it.
#   system        The section of the rockspec that applies to it.
#   libc          Its C library, if it is Linux.
#   server        The folder of the release that its rocks go in.
#   library       The name of the native library once it is installed.
#   command       The name of lru-replay.
describe_platform() {
    processor=${1#*-}
    system=unix
    libc=
    server=.
    library=core.so
    command=lru-replay
    case $1 in
        linux-*)
            triple=$processor-unknown-linux-gnu
            rock_arch=linux-$processor
            libc=glibc
            ;;
        musl-*)
            triple=$processor-unknown-linux-musl
            rock_arch=linux-$processor
            libc=musl
            # LuaRocks has one name for glibc and musl, so these rocks need a server of their own.
            server=musl
            ;;
        macos-*)
            triple=$processor-apple-darwin
            rock_arch=macosx-$processor
            ;;
        windows-*)
            triple=$processor-pc-windows-gnu
            rock_arch=win32-$processor
            system=windows
            library=core.dll
            command=lru-replay.exe
            ;;
        *) echo "unknown platform: $1" >&2 && exit 2 ;;
    esac
}
