//! The arguments and results that all entry points have in common. The parent module describes the
//! convention.

use crate::object::header::ValueSlot;
use crate::object::keys::serial_key;
use crate::object::store::Store;
use lru_core::{Key, KeyKind, LookupKey};

/// The result of a call that changed nothing, and that Lua must repeat with the C function.
pub const DECLINED: i32 = -1;
/// The result of a read that missed, or of a write that left no removal pending.
pub const NOTHING: i32 = 0;

/// The `KIND` of a key that is a number.
pub const NUMBER: i32 = 0;
/// The `KIND` of a key that is a string. LuaJIT interns all strings, so the address identifies it.
pub const STRING: i32 = 1;
/// The `KIND` of any other key, for which Lua passes a serial number.
pub const SERIAL: i32 = 2;

/// The store as the argument of an entry point. Only the FFI makes these references, from the userdata of the
/// cache whose method is running. No Lua code runs during an entry point, so nothing else can borrow the
/// store meanwhile.
pub type StoreRef<'a> = &'a mut Store;

/// The arguments `number` and `text` as a key. Its kind is in its type, so that the code for other kinds is
/// compiled away.
#[derive(Clone, Copy)]
pub struct JitKey<const KIND: i32>(pub f64, pub *const u8);

impl<const KIND: i32> LookupKey<ValueSlot> for JitKey<KIND> {
    fn key(&self) -> Key {
        match KIND {
            NUMBER => Key::float(self.0),
            STRING => Key::new(KeyKind::Address, self.1 as u64),
            _ => serial_key(self.0),
        }
    }

    fn text(&self) -> &[u8] {
        // SAFETY: only a string's text is asked for, and the Lua caller holds that string.
        unsafe { std::slice::from_raw_parts(self.1, self.0 as usize) }
    }
}
