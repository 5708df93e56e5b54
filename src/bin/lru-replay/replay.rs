//! Running a log under every policy at every capacity.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use lru_core::{Cache, Config, Error, Key, Limit, MAX_ENTRIES, Policy, Size};

use crate::log::Log;
use crate::optimum;
use crate::units::show_bytes;

/// The columns are the policies, and then the optimum.
pub const POLICIES: usize = Policy::ALL.len();
pub const COLUMNS: usize = POLICIES + 1;

pub fn column_name(column: usize) -> &'static str {
    Policy::ALL.get(column).map_or("optimal", |policy| policy.name())
}

pub struct Row {
    pub capacity: u64,
    pub hits: [u64; COLUMNS],
}

pub struct Results {
    pub requests: usize,
    pub distinct: usize,
    pub is_in_bytes: bool,
    pub rows: Vec<Row>,
}

impl Results {
    pub fn label(&self, row: &Row) -> String {
        if self.is_in_bytes { show_bytes(row.capacity) } else { row.capacity.to_string() }
    }

    pub fn percent(&self, hits: u64) -> f64 {
        100.0 * hits as f64 / self.requests as f64
    }
}

/// The eight largest that cannot hold every key: of 1, 2, 5, 10 and so on, or of the powers of two in bytes.
pub fn default_capacities(log: &Log) -> Vec<u64> {
    let mut capacities: Vec<u64> = if log.sizes.is_empty() {
        let series = (0..9).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
        series
            .take_while(|&capacity| capacity <= MAX_ENTRIES.into() && capacity < log.distinct.max(2) as u64)
            .collect()
    } else {
        let total = log.sizes.iter().copied().fold(0, u64::saturating_add);
        (0..53).map(|power| 1 << power).take_while(|&capacity| capacity < total.max(2)).collect()
    };
    capacities.split_off(capacities.len().saturating_sub(8))
}

fn hits(log: &Log, policy: Policy, capacity: u64) -> Result<u64, Error> {
    let limit = Limit::new(capacity as f64);
    let (max_size, max_bytes) = if log.sizes.is_empty() { (limit, None) } else { (None, limit) };
    let mut cache = Cache::new(Config { policy, max_bytes, ..Config::new(max_size.unwrap_or(Limit::NONE)) });
    for &key in &log.requests {
        let size = log.sizes.get(key as usize).and_then(|&size| Size::new(size as f64));
        match cache.request(Key::integer(key.into()), (), size.unwrap_or_default()) {
            Ok(_) | Err(Error::TooLarge) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(cache.counters().hits)
}

/// `on_progress` hears how many replays are done, and of how many.
pub fn run(log: &Log, capacities: &[u64], on_progress: impl Fn(usize, usize)) -> Result<Results, Error> {
    let next_uses = &optimum::next_uses(log);
    let mut rows: Vec<Row> =
        capacities.iter().map(|&capacity| Row { capacity, hits: [0; COLUMNS] }).collect();
    let (jobs, next_job) = (rows.len() * COLUMNS, &AtomicUsize::new(0));
    // Each thread holds a cache of its own, so their number is capped to bound the memory.
    let threads = thread::available_parallelism().map_or(1, usize::from).min(COLUMNS);

    thread::scope(|scope| {
        let (sender, finished) = mpsc::channel();
        for sender in vec![sender; threads] {
            scope.spawn(move || {
                for job in std::iter::repeat_with(|| next_job.fetch_add(1, Ordering::Relaxed))
                    .take_while(|&job| job < jobs)
                {
                    let capacity = capacities[job / COLUMNS];
                    let hits = match Policy::ALL.get(job % COLUMNS) {
                        Some(&policy) => hits(log, policy, capacity),
                        None => Ok(optimum::hits(log, next_uses, capacity)),
                    };
                    if sender.send((job, hits)).is_err() {
                        break;
                    }
                }
            });
        }
        for (done, (job, hits)) in (1..).zip(finished) {
            rows[job / COLUMNS].hits[job % COLUMNS] = hits?;
            on_progress(done, jobs);
        }
        Ok(Results {
            requests: log.requests.len(),
            distinct: log.distinct,
            is_in_bytes: !log.sizes.is_empty(),
            rows,
        })
    })
}
