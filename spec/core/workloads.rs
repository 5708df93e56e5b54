//! Checks that the `"auto"` policy stays near LRU on common workloads that a request trace cannot express.
//!
//! A trace reads a key and writes it on a miss. Real programs also write keys before they read them, delete them,
//! give them TTLs and resize the cache. LRU does well on most such workloads, so a policy that learns has much to
//! lose.

use std::collections::VecDeque;

use fastrand::Rng;
use lru_core::{Cache, Config, Key, Limit, Now, Policy, Size, Ttl, WriteOptions};

/// A cache, and the operations from which a workload is made.
struct Client {
    cache: Cache<()>,
    random: Rng,
    /// The capacity in entries. Workloads scale their keys and durations to it.
    capacity: i64,
    /// The number of steps so far, which is also the time in seconds.
    step: i64,
    /// The TTL of the next write.
    ttl: Option<Ttl>,
    /// The slow loads in progress: the step at which each finishes, and its key.
    pending_loads: VecDeque<(i64, i64)>,
    reads: u32,
    hits: u32,
}

/// An offset that keeps a workload's second sort of keys apart from its first.
const SECOND_KEY_RANGE: i64 = 1 << 40;
/// The approximate mean size of an entry.
const MEAN_BYTES: i64 = 100;

impl Client {
    fn now(&self) -> Now {
        Now::At(self.step as f64)
    }

    fn read(&mut self, key: i64) -> bool {
        let is_hit = self.cache.get(&Key::integer(key), self.now()).unwrap().is_some();
        self.reads += 1;
        self.hits += u32::from(is_hit);
        is_hit
    }

    fn write(&mut self, key: i64) {
        let bytes = 1 + Rng::with_seed(key as u64).i64(0..MEAN_BYTES).pow(2) * 3 / MEAN_BYTES;
        let options = WriteOptions { ttl: self.ttl, size: Size::new(bytes as f64).unwrap(), tag: 0 };
        self.cache.insert(&Key::integer(key), (), options, self.now(), &mut |_| ()).unwrap();
    }

    /// Reads a key, and writes it on a miss.
    fn request(&mut self, key: i64) {
        if !self.read(key) {
            self.write(key);
        }
    }

    fn delete(&mut self, key: i64) {
        self.cache.remove(&Key::integer(key), self.now()).unwrap();
    }

    /// Returns a multiple of the capacity, which is at least 1.
    fn scaled(&self, ratio: f64) -> i64 {
        ((self.capacity as f64 * ratio) as i64).max(1)
    }

    /// Returns a random number below a multiple of the capacity.
    fn random_below(&mut self, ratio: f64) -> i64 {
        self.random.i64(0..self.scaled(ratio))
    }

    /// Returns a key from a Zipf distribution over ten times the capacity.
    fn zipf(&mut self) -> i64 {
        SECOND_KEY_RANGE + (10.0 * self.capacity as f64).powf(self.random.f64()) as i64
    }

    /// Returns a key from a window that moves on by one key every eight steps.
    fn drifting(&mut self) -> i64 {
        let reach = self.random_below(4.0);
        self.step / 8 + self.random.i64(0..=reach)
    }

    /// Writes a new key, and reads some of the latest.
    fn sessions(&mut self, window: f64, reads: u32) {
        self.write(self.step);
        for _ in 0..reads {
            let key = self.step - self.random_below(window);
            self.read(key);
        }
    }

    fn request_with(&mut self, draw: fn(&mut Self) -> i64) {
        let key = draw(self);
        self.request(key);
    }

    /// Returns 0 and 1 in turn, each for a number of steps that is a multiple of the capacity.
    fn phase(&self, ratio: f64) -> i64 {
        self.step / self.scaled(ratio).max(200) % 2
    }
}

/// A name, and a function that does one step. If the name contains "bytes", the cache has a byte limit.
type Workload = (&'static str, fn(&mut Client));

const WORKLOADS: [Workload; 20] = [
    ("sessions", |client| client.sessions(0.8, 3)),
    ("sessions, too many to hold", |client| client.sessions(2.0, 3)),
    ("sessions, seldom read", |client| client.sessions(0.8, u32::from(client.step % 10 == 0))),
    ("sessions, in bytes", |client| client.sessions(0.7, 3)),
    ("sessions with TTLs", |client| {
        client.ttl = Ttl::new(client.scaled(if client.step % 2 == 0 { 0.2 } else { 5.0 }) as f64);
        client.sessions(1.5, 2);
    }),
    ("sessions beside popular keys", |client| {
        client.sessions(0.4, 1);
        client.request_with(Client::zipf);
    }),
    ("sessions and popular keys in turn", |client| match client.phase(15.0) {
        0 => client.request_with(Client::zipf),
        _ => client.sessions(0.8, 1),
    }),
    ("tokens, read once", |client| {
        client.write(client.step);
        client.read(client.step - client.scaled(0.7));
    }),
    ("tokens, of which most are used and deleted", |client| {
        client.write(client.step);
        let key = client.step - client.scaled(0.9);
        if key % 4 != 0 {
            client.read(key);
            client.delete(key);
        }
    }),
    ("sessions beside keys that are soon deleted", |client| {
        client.sessions(0.8, 1);
        for key in (0..3).map(|number| SECOND_KEY_RANGE + 3 * client.step + number).collect::<Vec<_>>() {
            client.write(key);
            client.delete(key - 2);
        }
    }),
    ("a loop of overwrites, of which the latest are read", |client| {
        let keys = client.scaled(1.5);
        let behind = client.random_below(0.7);
        client.write(client.step % keys);
        if client.step % 3 == 0 {
            client.read((client.step - behind).rem_euclid(keys));
        }
    }),
    ("overwrites that nobody reads", |client| {
        let key = client.zipf();
        client.write(key);
        client.request_with(Client::drifting);
    }),
    ("new keys that nobody reads", |client| {
        client.write(SECOND_KEY_RANGE + client.step);
        client.request_with(Client::drifting);
    }),
    ("reads of keys that nobody writes", |client| {
        client.sessions(0.8, 1);
        for number in 0..3 {
            client.read(SECOND_KEY_RANGE + 3 * client.step + number);
        }
    }),
    ("only writes and only reads in turn", |client| {
        let half = client.scaled(2.0).max(200);
        let behind = client.random_below(0.9);
        // The first writes after a round of reads look like a scan, which `auto` is there to resist.
        if client.step == 4 * half {
            client.reads = 0;
            client.hits = 0;
        }
        if client.phase(2.0) == 0 {
            client.write(client.step);
        } else {
            client.read(client.step / half * half - 1 - behind);
        }
    }),
    ("drift with deletes", |client| {
        client.request_with(Client::drifting);
        let key = client.drifting();
        if client.step % 4 == 0 {
            client.delete(key);
        }
    }),
    ("drift with TTLs", |client| {
        client.ttl = Ttl::new(client.scaled(3.0) as f64);
        client.request_with(Client::drifting);
    }),
    ("drift, in bytes", |client| client.request_with(Client::drifting)),
    ("drift, with slow loads", |client| {
        let key = client.drifting();
        if !client.read(key) {
            client.pending_loads.push_back((client.step + client.scaled(0.2), key));
        }
        let now = client.step;
        if let Some(&(due, key)) = client.pending_loads.front()
            && due <= now
        {
            client.pending_loads.pop_front();
            client.write(key);
        }
    }),
    ("sessions, while the size changes", |client| {
        let limit = Limit::new(client.scaled([1.0, 0.3][client.phase(7.0) as usize]) as f64);
        if limit != Some(client.cache.config().max_size) {
            client.cache.resize(limit, None, client.now(), &mut |_| ()).unwrap();
        }
        client.sessions(0.6, 1);
    }),
];

/// Runs a workload, and returns its hit ratio in percent.
fn hit_ratio((name, step): Workload, policy: Policy, capacity: i64, seed: u64) -> f64 {
    let limit = |limit: i64| Limit::new(limit as f64).unwrap();
    let config = match name.contains("bytes") {
        true => Config { max_bytes: Some(limit(MEAN_BYTES * capacity)), ..Config::new(Limit::NONE) },
        false => Config::new(limit(capacity)),
    };
    let cache = Cache::new(Config { policy, ..config });
    let random = Rng::with_seed(seed);
    let mut client = Client {
        cache,
        random,
        capacity,
        step: 0,
        ttl: None,
        pending_loads: VecDeque::new(),
        reads: 0,
        hits: 0,
    };
    while client.step < (60 * capacity).max(10_000) {
        step(&mut client);
        client.step += 1;
    }
    100.0 * f64::from(client.hits) / f64::from(client.reads)
}

#[test]
fn auto_stays_within_two_points_of_lru() {
    let capacities: &[i64] =
        if std::env::var_os("LRU_SOAK").is_some() { &[10, 100, 1000, 100_000] } else { &[10, 100, 1000] };
    for workload in WORKLOADS {
        for &capacity in capacities {
            let [lru, auto] =
                [Policy::Lru, Policy::Auto].map(|policy| hit_ratio(workload, policy, capacity, 1));
            assert!(
                lru > 5.0 && auto > lru - 2.0,
                "{} at {capacity}: {auto:.1} against {lru:.1}",
                workload.0
            );
        }
    }
}
