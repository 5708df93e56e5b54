//! One cache as Lua holds it.

pub mod cells;
pub mod departures;
pub mod growth;
pub mod handle;
pub mod keys;
pub mod life;
pub mod loops;
pub mod resty;
pub mod store;
pub mod tables;
