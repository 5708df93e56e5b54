//! Derives the C declarations that LuaJIT's FFI needs from Rust's own types.
//!
//! LuaJIT learns the layout of a struct, and the signature of a function, from C text at run time. Nothing checks
//! that text, and a mistake in it corrupts memory. So it is not written by hand: [`c_struct`] defines a struct and its
//! declaration from one list of fields, and [`c_entry_point`] compiles only if the signature is the function's.

use std::ffi::c_void;
use std::fmt;

/// A Rust type that has an equivalent in C.
pub trait CType {
    /// The name of the C type, or of its elements if it is an array.
    const NAME: &'static str;
    const ARRAY_LENGTH: Option<usize> = None;
}

impl CType for () {
    const NAME: &'static str = "void";
}

impl CType for i32 {
    const NAME: &'static str = "int32_t";
}

impl CType for f64 {
    const NAME: &'static str = "double";
}

/// LuaJIT passes a Lua string as a pointer to its bytes.
impl CType for *const u8 {
    const NAME: &'static str = "const char *";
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

/// A function that LuaJIT can call. It shows as the C type of a pointer to that function.
pub struct EntryPoint {
    pub address: *const c_void,
    pub result: &'static str,
    pub parameters: &'static [&'static str],
}

impl fmt::Display for EntryPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (*)(", self.result)?;
        let mut separator = "";
        for parameter in self.parameters {
            write!(f, "{separator}{parameter}")?;
            separator = ", ";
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

/// Makes the [`EntryPoint`] of an `extern "C"` function, given its signature.
macro_rules! c_entry_point {
    ($function:expr, ($($parameter:ty),*) -> $result:ty) => {{
        let function: extern "C" fn($($parameter),*) -> $result = $function;
        EntryPoint {
            address: function as *const std::ffi::c_void,
            result: <$result as CType>::NAME,
            parameters: &[$(<$parameter as CType>::NAME),*],
        }
    }};
}

pub(super) use {c_entry_point, c_struct};
