//! The Lua runtime as the binding uses it. Nothing here knows of a cache.

#[macro_use]
pub mod stack;
#[macro_use]
pub mod error;

pub mod arguments;
pub mod clock;
pub mod collector;
pub mod entry_point;
pub mod host;
pub mod options;
pub mod pin;
pub mod registry;
pub mod state;
pub mod stats_table;
pub mod version;
