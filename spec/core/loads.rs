//! Ordinary loads that are not "read, and write on a miss", on which `auto` must stay near LRU.

use std::collections::VecDeque;

use fastrand::Rng;
use lru_core::{Cache, Config, Key, Limit, Now, Policy, Size, Ttl, WriteOptions};

/// A cache, with what a load may do to it. Time counts steps.
pub struct Run {
    cache: Cache<()>,
    random: Rng,
    /// In entries; `step` and all keys are measured against it.
    size: i64,
    step: i64,
    ttl: Option<Ttl>,
    pending: VecDeque<(i64, i64)>,
    reads: u32,
    hits: u32,
}

/// Keeps kinds of keys apart.
const OTHER: i64 = 1 << 40;
const MEAN_BYTES: i64 = 100;

impl Run {
    fn now(&self) -> Now {
        Now::At(self.step as f64)
    }

    fn read(&mut self, key: i64) -> bool {
        let is_hit = self.cache.get(&Key::integer(key), self.now()).unwrap().is_some();
        (self.reads, self.hits) = (self.reads + 1, self.hits + u32::from(is_hit));
        is_hit
    }

    fn write(&mut self, key: i64) {
        let bytes = 1 + Rng::with_seed(key as u64).i64(0..MEAN_BYTES).pow(2) * 3 / MEAN_BYTES;
        let terms = WriteOptions { ttl: self.ttl, size: Size::new(bytes as f64).unwrap(), tag: 0 };
        self.cache.insert(&Key::integer(key), (), terms, self.now(), &mut |_| ()).unwrap();
    }

    fn request(&mut self, key: i64) {
        if !self.read(key) {
            self.write(key);
        }
    }

    fn delete(&mut self, key: i64) {
        self.cache.remove(&Key::integer(key), self.now()).unwrap();
    }

    fn share(&self, of_size: f64) -> i64 {
        ((self.size as f64 * of_size) as i64).max(1)
    }

    fn below(&mut self, of_size: f64) -> i64 {
        self.random.i64(0..self.share(of_size))
    }

    fn zipf(&mut self) -> i64 {
        OTHER + (10.0 * self.size as f64).powf(self.random.f64()) as i64
    }

    /// From a window of keys that moves on.
    fn drifting(&mut self) -> i64 {
        let reach = self.below(4.0);
        self.step / 8 + self.random.i64(0..=reach)
    }

    /// Writes a new key, and reads some of the latest.
    fn sessions(&mut self, window: f64, reads: u32) {
        self.write(self.step);
        for _ in 0..reads {
            let key = self.step - self.below(window);
            self.read(key);
        }
    }

    fn request_with(&mut self, draw: fn(&mut Self) -> i64) {
        let key = draw(self);
        self.request(key);
    }

    fn phase(&self, of_size: f64) -> i64 {
        self.step / self.share(of_size).max(200) % 2
    }
}

/// A name, and one step. A name with "bytes" has a byte limit.
pub type Load = (&'static str, fn(&mut Run));

pub const LOADS: [Load; 20] = [
    ("sessions", |run| run.sessions(0.8, 3)),
    ("sessions, too many to hold", |run| run.sessions(2.0, 3)),
    ("sessions, seldom read", |run| run.sessions(0.8, u32::from(run.step % 10 == 0))),
    ("sessions, in bytes", |run| run.sessions(0.7, 3)),
    ("sessions with lifetimes", |run| {
        run.ttl = Ttl::new(run.share(if run.step % 2 == 0 { 0.2 } else { 5.0 }) as f64);
        run.sessions(1.5, 2);
    }),
    ("sessions beside popular keys", |run| {
        run.sessions(0.4, 1);
        run.request_with(Run::zipf);
    }),
    ("sessions and popular keys in turn", |run| match run.phase(15.0) {
        0 => run.request_with(Run::zipf),
        _ => run.sessions(0.8, 1),
    }),
    ("tokens, read once", |run| {
        run.write(run.step);
        run.read(run.step - run.share(0.7));
    }),
    ("tokens, of which most are used and deleted", |run| {
        run.write(run.step);
        let key = run.step - run.share(0.9);
        if key % 4 != 0 {
            run.read(key);
            run.delete(key);
        }
    }),
    ("sessions beside keys that are soon deleted", |run| {
        run.sessions(0.8, 1);
        for key in (0..3).map(|number| OTHER + 3 * run.step + number).collect::<Vec<_>>() {
            run.write(key);
            run.delete(key - 2);
        }
    }),
    ("a loop of overwrites, of which the latest are read", |run| {
        let (keys, behind) = (run.share(1.5), run.below(0.7));
        run.write(run.step % keys);
        if run.step % 3 == 0 {
            run.read((run.step - behind).rem_euclid(keys));
        }
    }),
    ("overwrites that nobody reads", |run| {
        let key = run.zipf();
        run.write(key);
        run.request_with(Run::drifting);
    }),
    ("new keys that nobody reads", |run| {
        run.write(OTHER + run.step);
        run.request_with(Run::drifting);
    }),
    ("reads of keys that nobody writes", |run| {
        run.sessions(0.8, 1);
        for number in 0..3 {
            run.read(OTHER + 3 * run.step + number);
        }
    }),
    ("only writes and only reads in turn", |run| {
        let (half, behind) = (run.share(2.0).max(200), run.below(0.9));
        // The first writes after a round of reads look like a scan, which `auto` is there to resist.
        if run.step == 4 * half {
            (run.reads, run.hits) = (0, 0);
        }
        if run.phase(2.0) == 0 {
            run.write(run.step);
        } else {
            run.read(run.step / half * half - 1 - behind);
        }
    }),
    ("drift with deletes", |run| {
        run.request_with(Run::drifting);
        let key = run.drifting();
        if run.step % 4 == 0 {
            run.delete(key);
        }
    }),
    ("drift with lifetimes", |run| {
        run.ttl = Ttl::new(run.share(3.0) as f64);
        run.request_with(Run::drifting);
    }),
    ("drift, in bytes", |run| run.request_with(Run::drifting)),
    ("drift, with slow loads", |run| {
        let key = run.drifting();
        if !run.read(key) {
            run.pending.push_back((run.step + run.share(0.2), key));
        }
        let now = run.step;
        run.pending.pop_front_if(|&mut (due, _)| due <= now).inspect(|&(_, key)| run.write(key));
    }),
    ("sessions, while the size changes", |run| {
        let limit = Limit::new(run.share([1.0, 0.3][run.phase(7.0) as usize]) as f64);
        if limit != Some(run.cache.config().max_size) {
            run.cache.resize(limit, None, run.now(), &mut |_| ()).unwrap();
        }
        run.sessions(0.6, 1);
    }),
];

/// In percent.
pub fn hit_ratio((name, step): Load, policy: Policy, size: i64, seed: u64) -> f64 {
    let limit = |limit: i64| Limit::new(limit as f64).unwrap();
    let config = match name.contains("bytes") {
        true => Config { max_bytes: Some(limit(MEAN_BYTES * size)), ..Config::new(Limit::NONE) },
        false => Config::new(limit(size)),
    };
    let (cache, random) = (Cache::new(Config { policy, ..config }), Rng::with_seed(seed));
    let mut run =
        Run { cache, random, size, step: 0, ttl: None, pending: VecDeque::new(), reads: 0, hits: 0 };
    while run.step < (60 * size).max(10_000) {
        step(&mut run);
        run.step += 1;
    }
    100.0 * f64::from(run.hits) / f64::from(run.reads)
}

#[test]
fn auto_stays_within_three_points_of_lru() {
    let sizes: &[i64] =
        if std::env::var_os("LRU_SOAK").is_some() { &[10, 100, 1000, 100_000] } else { &[10, 100, 1000] };
    for (load, &size) in LOADS.into_iter().flat_map(|load| sizes.iter().map(move |size| (load, size))) {
        let [lru, auto] = [Policy::Lru, Policy::Auto].map(|policy| hit_ratio(load, policy, size, 1));
        assert!(lru > 5.0 && auto > lru - 3.0, "{} at {size}: {auto:.1} against {lru:.1}", load.0);
    }
}
