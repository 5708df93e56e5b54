//! Replays a trace, and presents the hit ratios as a table, as CSV or as a plot.

mod optimum;
pub mod plot;
pub mod report;
pub mod simulation;
