//! The C declaration through which LuaJIT's FFI reads and writes the [`Header`] of an ordinary cache.
//!
//! The header has nested structures, so it cannot be defined with `c_struct`. Its declaration is derived from a list
//! of its fields instead, and their offsets are checked at compile time.

use std::mem::offset_of;

use crate::object::header::Header;
use crate::object::store::Store;
use crate::runtime::c_types::CType;
use crate::runtime::error::push_formatted;
use crate::runtime::stack::Stack;

/// One field of the header as Lua sees it. The offset, size and alignment are Rust's, in bytes.
struct HeaderField {
    name: &'static str,
    c_type: &'static str,
    offset: usize,
    size: usize,
    alignment: usize,
}

impl HeaderField {
    /// The accessor is never called. It only tells the compiler the field's type.
    const fn new<T: CType>(name: &'static str, offset: usize, _accessor: fn(&Header) -> &T) -> Self {
        Self { name, c_type: T::NAME, offset, size: size_of::<T>(), alignment: align_of::<T>() }
    }
}

/// Describes fields by their paths in [`Header`]. The name in Lua is the path joined with underscores.
macro_rules! header_fields {
    ($($field:ident $(. $part:ident)?,)+) => {
        &[$(HeaderField::new(
            concat!(stringify!($field) $(, "_", stringify!($part))?),
            offset_of!(Header, $field $(. $part)?),
            |header| &header.$field $(. $part)?,
        )),+]
    };
}

/// The fields of the C structure, in order. Nested structures are flattened.
const HEADER_FIELDS: &[HeaderField] = header_fields![
    epoch,
    staging.key,
    staging.value,
    values_in_registry,
    values_only,
    wants_length,
    has_byte_limit,
    predicts_puts,
    read_needs,
    result.key,
    result.value,
    result_number_key,
    result_flags,
    result_is_target_key,
    result_is_stale,
];

/// Lays out the fields by C's rules, as LuaJIT will, and panics unless Rust has them in the same places.
const fn check_layout() {
    let mut offset: usize = 0;
    let mut index = 0;
    while index < HEADER_FIELDS.len() {
        let field = &HEADER_FIELDS[index];
        offset = offset.next_multiple_of(field.alignment);
        assert!(offset == field.offset, "HEADER_FIELDS must list the fields of Header, in order");
        offset += field.size;
        index += 1;
    }
    assert!(
        offset.next_multiple_of(align_of::<Header>()) == size_of::<Header>(),
        "HEADER_FIELDS is too short"
    );
    assert!(offset_of!(Store, slots.header) == 0, "the userdata must start with the header");
}

/// Pushes the C type of a pointer to the header, as a string for `ffi.typeof`. It may raise.
pub fn push_header_type(lua: Stack) {
    // This runs at compile time, so a wrong list of fields fails the build.
    const { check_layout() };
    lua.push_string(b"struct { ");
    for field in HEADER_FIELDS {
        push_formatted(lua, format_args!("{} {}; ", field.c_type, field.name));
        lua.concat(2);
    }
    lua.push_string(b"} *");
    lua.concat(2);
}
