//! The methods, as C functions. Each returns how many results it left on the stack.

pub mod incr;
pub mod iterate;
pub mod load;
pub mod manage;
pub mod new;
pub mod read;
pub mod resty;
pub mod size;
pub mod write;
