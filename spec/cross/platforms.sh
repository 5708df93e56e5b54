# How to build and run Lua for other platforms on x86-64 Linux. spec/cross/run and spec/release/run source this.

# Installs the tools for a platform, and sets these variables:
#   out           The folder for what is built for it.
#   triple        Rust's name for it.
#   cc, prefix    Its C compiler, and the prefix of its binutils.
#   host_cc       The compiler for the tools that LuaJIT runs while it builds.
#   link_flags    What a program needs in order to link.
#   rust_flags    What Debian's Rust needs in order to link.
#   runner        The command that runs one of its programs here.
#   system, exe   LuaJIT's name for its system, and the extension of a program.
choose_platform() {
    out=$PWD/build/cross/$1
    exe= system=Linux host_cc=gcc prefix= runner= link_flags= rust_flags= packages=
    case $1 in
        native)
            triple=x86_64-unknown-linux-gnu cc=gcc
            ;;
        old-glibc)
            # CONDA_TOOLS is a conda environment that has glibc 2.17, and a libgcc that works with it.
            sysroot=$CONDA_TOOLS/x86_64-conda-linux-gnu/sysroot
            triple=x86_64-unknown-linux-gnu
            # A position-independent program from today's linker crashes under that glibc's loader.
            link_flags=-no-pie
            cc="gcc --sysroot=$sysroot -B$sysroot/usr/lib64 -L$CONDA_TOOLS/lib -L$sysroot/usr/lib64"
            runner="$sysroot/lib64/ld-linux-x86-64.so.2 --library-path $sysroot/lib64:$CONDA_TOOLS/lib"
            ;;
        aarch64)
            triple=aarch64-unknown-linux-gnu prefix=aarch64-linux-gnu- cc=${prefix}gcc
            packages="qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
            runner="qemu-aarch64 -cpu cortex-a72 -L /usr/aarch64-linux-gnu"
            ;;
        i686)
            triple=i686-unknown-linux-gnu prefix=i686-linux-gnu- cc=${prefix}gcc host_cc="$cc -static"
            packages="gcc-i686-linux-gnu libc6-dev-i386-cross"
            runner="/usr/i686-linux-gnu/lib/ld-linux.so.2 --library-path /usr/i686-linux-gnu/lib"
            ;;
        musl)
            triple=x86_64-unknown-linux-musl cc=musl-gcc packages=musl-tools
            ;;
        windows)
            triple=x86_64-pc-windows-gnu prefix=x86_64-w64-mingw32- cc=${prefix}gcc exe=.exe system=Windows
            packages="gcc-mingw-w64-x86-64-win32 wine wine64"
            runner=wine
            ;;
        *) echo "unknown platform: $1" >&2 && exit 2 ;;
    esac
    spec/install-packages $packages
    mkdir -p "$out/bin"
    case $1 in
        musl) build_musl_unwinder ;;
        windows) start_wine ;;
    esac
}

# Debian has no unwinder for musl, so gcc's own stands in under the names that Rust asks for.
build_musl_unwinder() {
    mkdir -p "$out/lib"
    $cc -O2 -fPIC -c -o "$out/lib/musl.o" spec/cross/musl.c
    cp "$(gcc -print-file-name=libgcc_eh.a)" "$out/lib/libunwind.a"
    ar rs "$out/lib/libunwind.a" "$out/lib/musl.o"
    cp "$(gcc -print-file-name=libgcc_s.so.1)" "$out/lib"
    ln -sf libgcc_s.so.1 "$out/lib/libgcc_s.so"
    link_flags="$out/lib/musl.o -Wl,--eh-frame-hdr,--allow-shlib-undefined,--no-as-needed,-rpath,$out/lib"
    link_flags="$link_flags -L$out/lib -lgcc_s"
    rust_flags="-L$out/lib -Clink-self-contained=no"
}

# Wine's folder is outside the checkout, because it has a link to the root of the file system. Without Mono and Gecko,
# Wine downloads nothing.
start_wine() {
    WINEPREFIX=$(mktemp -d)
    export WINEPREFIX WINEDEBUG=-all WINEDLLOVERRIDES=mscoree,mshtml=
    trap 'wineserver -k || true; rm -rf "$WINEPREFIX"' EXIT
    wineboot --init
    $cc -shared -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll" spec/cross/wine.c
}

# Prints the folder that has the sources of a version of Lua, such as 5.4.
lua_sources() {
    echo "$(spec/crate-folder lua-src)/lua-$1".*
}

# Writes the script $out/bin/NAME, which runs the given program of the platform. With none, it runs its first argument.
write_launcher() {
    printf '#!/bin/sh\nexec %s %s "$@"\n' "$runner" "${2:+\"$2\"}" >"$out/bin/$1"
    chmod +x "$out/bin/$1"
}

# Builds a version of Lua, as $out/bin/luaVERSION, unless it is there already.
build_lua() {
    [ ! -e "$out/bin/lua$1" ] || return 0
    sources=$(lua_sources "$1")
    program=$out/bin/host$1$exe
    if [ $system = Windows ]; then
        dll=$out/bin/lua$(echo "$1" | tr -d .).dll
        $cc -O1 -DLUA_BUILD_AS_DLL -shared -o "$dll" "$sources"/*.c
        $cc -O1 -I"$sources" -o "$program" spec/native/host.c "$dll"
    else
        $cc -O1 -DLUA_USE_POSIX -DLUA_USE_DLOPEN -I"$sources" -rdynamic -o "$program" spec/native/host.c \
            "$sources"/*.c $link_flags -lm -ldl
    fi
    write_launcher "lua$1" "$program"
}

# Builds LuaJIT, as $out/bin/luajit, unless it is there already.
build_luajit() {
    [ ! -e "$out/bin/luajit" ] || return 0
    # On Windows a module needs a DLL to link to. Elsewhere the program exports the Lua C API itself.
    [ $system = Windows ] && luajit_mode=dynamic || luajit_mode=static
    cp -r "$(spec/crate-folder luajit-src)/luajit2/." "$out/luajit"
    cp "$(spec/crate-folder luajit-src)/luajit_relver.txt" "$out/luajit/.relver"
    make -s -C "$out/luajit/src" --jobs="$(getconf _NPROCESSORS_ONLN)" HOST_CC="$host_cc" CROSS="$prefix" \
        STATIC_CC="$cc" DYNAMIC_CC="$cc -fPIC" TARGET_LD="$cc $link_flags" BUILDMODE=$luajit_mode \
        TARGET_SYS=$system >/dev/null
    mkdir -p "$out/tree/share/lua/5.1"
    cp -r "$out/luajit/src/jit" "$out/tree/share/lua/5.1"
    write_launcher luajit "$out/luajit/src/luajit$exe"
}
