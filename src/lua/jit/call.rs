//! What the entry points have in common.

use crate::object::cells::Cell;
use crate::object::keys::serial_key;
use crate::object::store::Store;
use lru_core::{Key, KeyKind, LookupKey};

pub const DECLINED: i32 = -1;
pub const NOTHING: i32 = 0;

pub const NUMBER: i32 = 0;
pub const STRING: i32 = 1;
pub const SERIAL: i32 = 2;

/// Only the FFI makes these, from the userdata of the cache whose method is running. No Lua code
/// runs during an entry point, so nothing else can borrow the store meanwhile.
pub type Borrowed<'a> = &'a mut Store;

/// With its kind in its type, so that the code for other kinds is compiled away.
#[derive(Clone, Copy)]
pub struct JitKey<const KIND: i32>(pub f64, pub *const u8);

impl<const KIND: i32> LookupKey<Cell> for JitKey<KIND> {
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
