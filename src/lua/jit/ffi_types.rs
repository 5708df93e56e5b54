//! The C declarations that LuaJIT's FFI needs, derived from the Rust types.
//!
//! The FFI believes whatever declaration it is given, so one that differs from the Rust code would corrupt
//! memory. No declaration is therefore written by hand. Each C type comes from a Rust type through [`CType`],
//! and the header's offsets are checked at compile time.

use std::fmt;
use std::mem::offset_of;

use super::call::StoreRef;
use crate::object::header::Header;
use crate::object::store::Store;
use crate::runtime::error::push_formatted;
use crate::runtime::stack::Stack;

/// A Rust type that crosses the FFI.
pub trait CType {
    /// The C type that has the same representation.
    const NAME: &'static str;
}

macro_rules! c_types {
    ($($rust:ty => $name:literal,)+) => {
        $(impl CType for $rust { const NAME: &'static str = $name; })+
    };
}

c_types! {
    () => "void",
    // Lua reads a flag as the number 0 or 1, and never writes one.
    bool => "uint8_t",
    u8 => "uint8_t",
    i32 => "int32_t",
    u32 => "uint32_t",
    f64 => "double",
    *const u8 => "const char *",
    StoreRef<'_> => "void *",
}

/// The C type of a pointer to a function, which `Display` writes in C's syntax.
pub struct Signature {
    pub result: &'static str,
    pub parameters: &'static [&'static str],
}

impl fmt::Display for Signature {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (first, rest) = self.parameters.split_first().unwrap_or((&"void", &[]));
        write!(formatter, "{} (*)({first}", self.result)?;
        for parameter in rest {
            write!(formatter, ", {parameter}")?;
        }
        formatter.write_str(")")
    }
}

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

// Lays out the fields by C's rules, as LuaJIT will, and fails the build unless Rust has them in the same
// places.
const _: () = {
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
};

/// Pushes the C type of a pointer to the header, as a string for `ffi.typeof`. It may raise.
pub fn push_header_type(lua: Stack) {
    lua.push_string(b"struct { ");
    for field in HEADER_FIELDS {
        push_formatted(lua, format_args!("{} {}; ", field.c_type, field.name));
        lua.concat(2);
    }
    lua.push_string(b"} *");
    lua.concat(2);
}
