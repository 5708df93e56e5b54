//! Keeping this library loaded until the process ends.
//!
//! A closing state unloads its modules before it runs its oldest finalizers, which may call us. The names
//! of shared caches, and pointers inside them, must outlive every state too.

use std::ffi::c_void;

static WITHIN_LIBRARY: u8 = 0;

fn address() -> *const c_void {
    (&raw const WITHIN_LIBRARY).cast()
}

pub fn pin() {
    static PINNED: std::sync::Once = std::sync::Once::new();
    PINNED.call_once(take_reference);
}

/// If it finds no library, we are part of the program itself.
#[cfg(unix)]
fn take_reference() {
    // SAFETY: zero is a value of the record, and the name in it is a C string. The handle is never closed.
    unsafe {
        let mut library: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(address(), &mut library) != 0 {
            libc::dlopen(library.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD);
        }
    }
}

#[cfg(windows)]
fn take_reference() {
    const PIN: u32 = 1;
    const FROM_ADDRESS: u32 = 4;
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn GetModuleHandleExW(flags: u32, address: *const c_void, module: *mut *mut c_void) -> i32;
    }
    // SAFETY: with that flag the second argument is any address in a module, and the third is written to.
    unsafe { GetModuleHandleExW(PIN | FROM_ADDRESS, address(), &mut std::ptr::null_mut()) };
}
