//! Running a log under every policy at every capacity.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use lru_core::{Cache, Config, Error, Key, Limit, MAX_ENTRIES, Policy, Size};

use crate::log::Log;
use crate::optimum;

/// The columns are the policies, and then the optimum.
pub const POLICIES: usize = Policy::ALL.len();
pub const COLUMNS: usize = POLICIES + 1;

pub fn column_name(column: usize) -> &'static str {
    Policy::ALL.get(column).map_or("optimal", |policy| policy.name())
}

pub struct Row {
    pub capacity: u32,
    pub hits: [u64; COLUMNS],
}

pub struct Results {
    pub requests: usize,
    pub distinct: usize,
    pub rows: Vec<Row>,
}

impl Results {
    pub fn percent(&self, hits: u64) -> f64 {
        100.0 * hits as f64 / self.requests as f64
    }
}

/// The eight largest of 1, 2, 5, 10 and so on that cannot hold every key.
pub fn default_capacities(distinct: usize) -> Vec<u32> {
    let series = (0..9).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u32.pow(power)));
    let useful = |&capacity: &u32| capacity <= MAX_ENTRIES && (capacity as usize) < distinct.max(2);
    let capacities: Vec<u32> = series.take_while(useful).collect();
    capacities[capacities.len().saturating_sub(8)..].to_vec()
}

fn hits(log: &Log, policy: Policy, capacity: u32) -> Result<u64, Error> {
    let limit = Limit::new(capacity.into()).unwrap_or(Limit::NONE);
    let mut cache = Cache::new(Config { policy, ..Config::new(limit) });
    for key in log.requests.iter().map(|&key| Key::integer(key.into())) {
        cache.request(key, (), Size::default())?;
    }
    Ok(cache.counters().hits)
}

/// `on_progress` hears how many replays are done, and of how many.
pub fn run(log: &Log, capacities: &[u32], on_progress: impl Fn(usize, usize)) -> Result<Results, Error> {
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
                        None => Ok(optimum::hits(next_uses, capacity)),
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
        Ok(Results { requests: log.requests.len(), distinct: log.distinct, rows })
    })
}
