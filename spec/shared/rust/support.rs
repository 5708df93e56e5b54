//! Helpers for the tests: a clock, caches, and the steps of a load.

use lru_core::{
    Action, Caller, Config, Ending, Error, ExpiryRule, FinishedLoad, Limit, LoadRules, Now, Owner, Policy,
    Ticket, Ttl,
};
use lru_shared::codec::{Encoded, Item};
use lru_shared::{
    Clock, LoadOutcome, Output, Polled, ReadMode, Shard, SharedCache, SharedConfig, SharedKey,
    WriteCondition, WriteMode, WriteResult,
};

/// A clock that always gives this time, and only when it is asked for the exact time.
pub struct FixedClock(pub f64);

impl Clock for FixedClock {
    fn coarse(&mut self) -> Now {
        Now::UNKNOWN
    }

    fn exact(&mut self) -> f64 {
        self.0
    }
}

pub fn new_cache(bytes: usize, policy: Policy) -> SharedCache {
    let config = Config { max_bytes: Limit::new(bytes as f64), policy, ..Config::new(Limit::NONE) };
    SharedCache::new(SharedConfig { config, shards: None }).unwrap()
}

/// Encodes a string value.
pub fn encoded(text: &[u8]) -> Encoded<'_> {
    Encoded::new(Item::Text(text), 0)
}

pub fn write(shard: &mut Shard, key: &SharedKey, text: &[u8], ttl: Ttl, now: Now) -> Result<(), Error> {
    let mode = WriteMode { condition: WriteCondition::Always, ttl: Some(ttl), may_evict: true };
    shard.write(key, Some(&Encoded::new(Item::Text(text), 0)), mode, now).map(drop)
}

pub fn rules() -> LoadRules {
    Config::new(Limit::NONE).load_rules
}

/// Polls for a caller in that process. Returns the answer, and the bytes that go with it.
pub fn poll(
    shard: &mut Shard,
    key: &SharedKey,
    process: u32,
    ticket: Option<Ticket>,
    now: f64,
) -> (Polled, Vec<u8>) {
    let owner = Owner { process, state: 0 };
    let caller = Caller {
        owner,
        can_wait: true,
        ticket,
        newest_local_load: 0,
        known_failure: 0,
        has_ended: |_| false,
    };
    let mut buffer = vec![0; 100_000];
    let mut output = Output::new(&mut buffer, 0);
    let polled = shard.poll(key, caller, true, &rules(), &mut output, now).unwrap();
    let length = output.length;
    (polled.unwrap(), buffer[..length].to_vec())
}

/// Starts a load in process 1, and returns its id.
pub fn start_load(shard: &mut Shard, key: &SharedKey, now: f64) -> u64 {
    let (Polled::Act(Action::Load(_), id), _) = poll(shard, key, 1, None, now) else { panic!("no load") };
    id
}

/// Starts to wait in process 2.
pub fn start_waiting(shard: &mut Shard, key: &SharedKey, now: f64) -> Option<Ticket> {
    let (Polled::Act(Action::Wait(ticket), _), _) = poll(shard, key, 2, None, now) else { panic!("no wait") };
    Some(ticket)
}

/// Ends a load of process 1, with these bytes for its result.
pub fn finish_load(shard: &mut Shard, key: &SharedKey, id: u64, body: &[u8], now: f64) {
    let result = (LoadOutcome::Value, Encoded { body, ..Encoded::default() });
    let load = FinishedLoad { id, ending: Ending::Done, seconds: 0.0 };
    shard.finish_load(key, load, Owner { process: 1, state: 0 }, Some(result), &rules(), now).unwrap();
}

/// A shared cache with keys by number, and a clock that the test moves.
pub struct TestCache {
    pub cache: SharedCache,
    pub now: f64,
}

impl TestCache {
    pub fn new(bytes: usize, shards: Option<u32>, policy: Policy, expiry: ExpiryRule) -> Self {
        let config =
            Config { max_bytes: Limit::new(bytes as f64), policy, expiry, ..Config::new(Limit::NONE) };
        Self { cache: SharedCache::new(SharedConfig { config, shards }).unwrap(), now: 0.0 }
    }

    pub fn on_key<R>(
        &self,
        key: i64,
        mut operation: impl FnMut(&mut Shard, &SharedKey, Now) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let key = self.cache.key(Item::Integer(key));
        self.cache.run(self.cache.shard_of(&key), &mut FixedClock(self.now), |shard, now| {
            operation(shard, &key, now)
        })
    }

    pub fn each_shard(&self, mut visit: impl FnMut(&mut Shard, Now)) {
        let mut index = 0;
        while index < self.cache.shards() {
            let visit = |shard: &mut Shard, _| {
                visit(shard, Now::At(self.now));
                Ok(shard.segments().end)
            };
            index = self.cache.run(index, &mut FixedClock(self.now), visit).unwrap();
        }
    }

    /// The total of a figure in `stats()`.
    pub fn stat(&self, wanted: &str) -> f64 {
        let mut total = 0.0;
        self.each_shard(|shard, _| {
            shard.report(|name, figure| total += if name == wanted { figure } else { 0.0 })
        });
        total
    }

    pub fn check(&self) {
        self.each_shard(|shard, _| shard.check_invariants());
    }

    pub fn write(&self, key: i64, value: &[u8], ttl: Ttl, may_evict: bool) -> Result<WriteResult, Error> {
        let mode = WriteMode { condition: WriteCondition::Always, ttl: Some(ttl), may_evict };
        self.on_key(key, |shard, key, now| shard.write(key, Some(&encoded(value)), mode, now))
    }

    pub fn set(&self, key: i64, value: &[u8]) {
        self.write(key, value, Ttl::FOREVER, true).unwrap();
    }

    pub fn read(&self, key: i64, mode: ReadMode) -> Option<Vec<u8>> {
        let mut buffer = vec![0; 256];
        loop {
            let found =
                self.on_key(key, |shard, key, now| shard.read(key, mode, &mut buffer, now)).unwrap()?;
            if found.length <= buffer.len() {
                return Some(buffer[1..found.length].to_vec());
            }
            buffer.resize(found.length, 0);
        }
    }
}
