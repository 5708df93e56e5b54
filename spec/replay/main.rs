//! Tests of lru-replay, which run the command as a user does.

mod log_files;
mod log_formats;
mod log_guesses;
mod log_tables;
mod replay;
#[path = "../core/traces.rs"]
mod traces;
