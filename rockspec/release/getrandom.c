// glibc has had `getrandom` only since version 2.25, and mlua refers to it when it is built for Lua 5.5. A library
// that needs a missing function does not load, so the binaries for glibc carry this one.
//
// It is hidden, so that it never replaces the real function for the rest of the process. On a kernel that is too old
// for the system call it fails with ENOSYS, and Rust then reads /dev/urandom instead.

#include <sys/syscall.h>
#include <unistd.h>

__attribute__((visibility("hidden"))) ssize_t getrandom(void *buffer, size_t length, unsigned flags) {
    return syscall(SYS_getrandom, buffer, length, flags);
}
