//! Derives the C declarations that LuaJIT's FFI needs from Rust's own types.
//!
//! LuaJIT learns the layout of a struct, and the signature of a function, from C text at run time. Nothing checks
//! that text, and a mistake in it corrupts memory. So it is not written by hand. Each C type comes from a Rust type
//! through [`CType`], and [`c_struct`] defines a struct and its declaration from one list of fields.

use std::fmt;

/// A Rust type that has an equivalent in C.
pub trait CType {
    /// The name of the C type, or of its elements if it is an array.
    const NAME: &'static str;
    const ARRAY_LENGTH: Option<usize> = None;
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
    // LuaJIT passes a Lua string as a pointer to its bytes.
    *const u8 => "const char *",
}

/// LuaJIT passes a userdata or a struct as a pointer to its contents.
impl<T> CType for &mut T {
    const NAME: &'static str = "void *";
}

impl<const N: usize> CType for [u8; N] {
    const NAME: &'static str = "char";
    const ARRAY_LENGTH: Option<usize> = Some(N);
}

/// Shows as the C declaration of a struct. Each field is a [`CType::NAME`], a name and a [`CType::ARRAY_LENGTH`].
pub struct StructDeclaration(pub &'static [(&'static str, &'static str, Option<usize>)]);

impl fmt::Display for StructDeclaration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("struct {")?;
        for (type_name, name, array_length) in self.0 {
            match array_length {
                Some(length) => write!(f, " {type_name} {name}[{length}];")?,
                None => write!(f, " {type_name} {name};")?,
            }
        }
        f.write_str(" }")
    }
}

/// Shows as the C type of a pointer to a function. The result and the parameters are each a [`CType::NAME`].
pub struct Signature {
    pub result: &'static str,
    pub parameters: &'static [&'static str],
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, rest) = self.parameters.split_first().unwrap_or((&"void", &[]));
        write!(f, "{} (*)({first}", self.result)?;
        for parameter in rest {
            write!(f, ", {parameter}")?;
        }
        f.write_str(")")
    }
}

/// Defines a `#[repr(C)]` struct, with a constant `DECLARATION` that is its [`StructDeclaration`].
macro_rules! c_struct {
    ($(#[$doc:meta])* struct $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[repr(C)]
        struct $name { $($(#[$field_doc])* $field: $type,)* }

        impl $name {
            const DECLARATION: StructDeclaration = StructDeclaration(&[
                $((<$type as CType>::NAME, stringify!($field), <$type as CType>::ARRAY_LENGTH),)*
            ]);
        }
    };
}

pub(crate) use c_struct;
