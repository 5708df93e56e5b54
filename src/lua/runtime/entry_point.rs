//! Support for entry points: the Rust functions that LuaJIT calls through its FFI.
//!
//! LuaJIT can compile an FFI call into a trace, but not a call to a Lua C function. The price is that an entry
//! point cannot use the Lua API, and so cannot raise an error. When it meets anything unusual it *declines*: it
//! returns a special value, and the Lua code calls the ordinary C function instead.

use std::ffi::c_void;

use super::c_types::Signature;
use super::error::{catch_panic, push_formatted};
use super::stack::Stack;

/// Runs the body of an entry point. Returns `declined` if `work` returns `None` or panics.
#[inline(always)]
pub fn attempt<R: Copy>(declined: R, work: impl FnOnce() -> Option<R>) -> R {
    catch_panic(
        #[inline(always)]
        || work().unwrap_or(declined),
    )
    .unwrap_or(declined)
}

/// Pushes an array of function addresses, whose field `signature` is the C type of them all. May raise.
///
/// Lua casts an address to that type, so it needs neither exported symbols nor the path of the library.
pub fn push_entry_point(lua: Stack, signature: &Signature, addresses: &[*const c_void]) {
    let table = lua.push_table(addresses.len());
    push_formatted(lua, format_args!("{signature}"));
    lua.set_field(table, c"signature");
    for (index, &address) in (1..).zip(addresses) {
        lua.push_pointer(address);
        lua.set_item(table, index);
    }
}

/// Adds groups of entry points to a table. The C signature of a group is made from the Rust types that head
/// it, and a function of any other type does not compile.
macro_rules! export {
    ($lua:ident, $table:ident, $(
        fn($($parameter:ty),*) -> $result:ty { $($name:literal => $functions:expr,)+ }
    )+) => {$({
        use std::ffi::c_void;
        use $crate::runtime::c_types::{CType, Signature};

        type Function = extern "C" fn($($parameter),*) -> $result;
        fn addresses<const N: usize>(functions: [Function; N]) -> [*const c_void; N] {
            functions.map(|function| function as *const c_void)
        }
        let signature = Signature { result: <$result>::NAME, parameters: &[$(<$parameter>::NAME),*] };
        $(
            $crate::runtime::entry_point::push_entry_point($lua, &signature, &addresses($functions));
            $lua.set_field($table, $name);
        )+
    })+};
}

pub(crate) use export;
