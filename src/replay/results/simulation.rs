//! Replays a trace under every policy at every capacity.
//!
//! The replays use the real cache, so the hit ratios are those that an application would get. They are independent
//! of one another, so a few threads share them. The price is one cache in memory for each thread.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};
use std::thread;

use lru_core::{Cache, Config, Error, Key, Limit, MAX_ENTRIES, Policy, Size};

use super::optimum;
use crate::trace::Trace;
use crate::units::format_bytes;

/// The number of policies that are compared.
pub const POLICY_COUNT: usize = Policy::ALL.len();
/// The results have a column for each policy, and then one for the optimum.
pub const COLUMN_COUNT: usize = POLICY_COUNT + 1;
/// How many capacities are tried by default. Eight span two to three orders of magnitude.
const DEFAULT_CAPACITY_COUNT: usize = 8;

/// Returns the heading of a column of the results.
pub fn column_name(column: usize) -> &'static str {
    Policy::ALL.get(column).map_or("optimal", |policy| policy.name())
}

/// The hit counts at one capacity.
pub struct Row {
    pub capacity: u64,
    pub hits: [u64; COLUMN_COUNT],
}

/// The outcome of all the replays.
pub struct Results {
    pub requests: usize,
    pub distinct_keys: usize,
    /// Whether the capacities are numbers of bytes, and not of entries.
    pub is_in_bytes: bool,
    /// The rows in order of increasing capacity.
    pub rows: Vec<Row>,
}

impl Results {
    /// Returns the capacity of a row as it is shown to the user.
    pub fn label(&self, row: &Row) -> String {
        if self.is_in_bytes { format_bytes(row.capacity) } else { row.capacity.to_string() }
    }

    /// Converts a hit count to a hit ratio in percent.
    pub fn percent(&self, hits: u64) -> f64 {
        100.0 * hits as f64 / self.requests as f64
    }
}

/// Returns the largest round capacities that cannot hold every key. They are taken from the series 1, 2, 5, 10 and
/// so on, or with sizes from the powers of two.
pub fn default_capacities(trace: &Trace) -> Vec<u64> {
    let mut capacities: Vec<u64> = if trace.sizes.is_empty() {
        let series = (0..9).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
        series
            .take_while(|&capacity| {
                capacity <= MAX_ENTRIES.into() && capacity < trace.distinct_keys.max(2) as u64
            })
            .collect()
    } else {
        let total = trace.sizes.iter().copied().fold(0, u64::saturating_add);
        (0..53).map(|power| 1 << power).take_while(|&capacity| capacity < total.max(2)).collect()
    };
    capacities.split_off(capacities.len().saturating_sub(DEFAULT_CAPACITY_COUNT))
}

/// Replays the trace once: each key is read, and written if it misses. An entry that is too large is just a miss.
fn count_hits(trace: &Trace, policy: Policy, capacity: u64) -> Result<u64, Error> {
    let limit = Limit::new(capacity as f64);
    let max_size = limit.filter(|_| trace.sizes.is_empty());
    let max_bytes = limit.filter(|_| !trace.sizes.is_empty());
    let mut cache = Cache::new(Config { policy, max_bytes, ..Config::new(max_size.unwrap_or(Limit::NONE)) });
    for &key in &trace.requests {
        let size = trace.sizes.get(key as usize).and_then(|&size| Size::new(size as f64));
        match cache.request(Key::integer(key.into()), (), size.unwrap_or_default()) {
            Ok(_) | Err(Error::TooLarge) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(cache.counters().hits)
}

/// Replays the trace under every policy at every capacity. After each replay, `on_progress` is called with the number
/// that are done and their total.
pub fn run(
    trace: &Trace,
    capacities: &[u64],
    on_progress: impl Fn(usize, usize) + Sync,
) -> Result<Results, Error> {
    let next_uses = optimum::next_uses(trace);
    let job_count = capacities.len() * COLUMN_COUNT;
    let next_job = AtomicUsize::new(0);
    let finished = Mutex::new(Vec::with_capacity(job_count));
    let work = || loop {
        let job = next_job.fetch_add(1, Ordering::Relaxed);
        let Some(&capacity) = capacities.get(job / COLUMN_COUNT) else { break };
        let hits = match Policy::ALL.get(job % COLUMN_COUNT) {
            Some(&policy) => count_hits(trace, policy, capacity),
            None => Ok(optimum::hits(trace, &next_uses, capacity)),
        };
        let mut finished = finished.lock().unwrap_or_else(PoisonError::into_inner);
        finished.push((job, hits));
        on_progress(finished.len(), job_count);
    };
    // Each thread holds a cache of its own, so their number is capped to bound the memory.
    let thread_count = thread::available_parallelism().map_or(1, usize::from).min(COLUMN_COUNT);
    thread::scope(|scope| {
        for _ in 1..thread_count {
            // If there is no memory for another thread, the existing ones do its share.
            let _ = thread::Builder::new().spawn_scoped(scope, work);
        }
        work();
    });

    let mut rows: Vec<Row> =
        capacities.iter().map(|&capacity| Row { capacity, hits: [0; COLUMN_COUNT] }).collect();
    for (job, hits) in finished.into_inner().unwrap_or_else(PoisonError::into_inner) {
        rows[job / COLUMN_COUNT].hits[job % COLUMN_COUNT] = hits?;
    }
    Ok(Results {
        requests: trace.requests.len(),
        distinct_keys: trace.distinct_keys,
        is_in_bytes: !trace.sizes.is_empty(),
        rows,
    })
}
