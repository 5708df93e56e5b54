//! Keeps this library loaded until the process ends.
//!
//! A Lua state that closes unloads its C modules before it runs its oldest finalizers, and those may still call a
//! cache. The names of shared caches, and the pointers inside those caches, must also outlive every state.
//!
//! So we take a reference to our own library and never release it. The price is that a host must be restarted to
//! load a new version of the library.

use std::ffi::c_void;

/// The dynamic loader identifies a library by any address inside it. This variable provides one.
static WITHIN_LIBRARY: u8 = 0;

fn address_in_library() -> *const c_void {
    (&raw const WITHIN_LIBRARY).cast()
}

/// Prevents the library from being unloaded. Only the first call in a process does anything.
pub fn pin() {
    static PINNED: std::sync::Once = std::sync::Once::new();
    PINNED.call_once(take_reference);
}

/// Opens the library once more. If none is found, this code is linked into the program and cannot be unloaded.
#[cfg(unix)]
fn take_reference() {
    // SAFETY: all zeroes is a valid `Dl_info`, and `dladdr` puts a C string in it. The handle is never closed.
    unsafe {
        let mut library: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(address_in_library(), &mut library) != 0 {
            libc::dlopen(library.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD);
        }
    }
}

/// Asks Windows to pin the DLL. The constants are its `GET_MODULE_HANDLE_EX_FLAG_` values.
#[cfg(windows)]
fn take_reference() {
    const PIN: u32 = 1;
    const FROM_ADDRESS: u32 = 4;
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn GetModuleHandleExW(flags: u32, address: *const c_void, module: *mut *mut c_void) -> i32;
    }
    // SAFETY: with `FROM_ADDRESS`, the second argument may be any address in a module. The third is writable.
    unsafe { GetModuleHandleExW(PIN | FROM_ADDRESS, address_in_library(), &mut std::ptr::null_mut()) };
}
