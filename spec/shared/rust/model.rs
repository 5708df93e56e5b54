//! Runs random programs on a whole shared cache, and compares it with a simple model. The invariants of every shard
//! are checked after each operation.

use std::collections::{HashMap, VecDeque};

use fastrand::Rng;
use lru_core::{Error, ExpiryRule, Policy, Ttl};
use lru_shared::{ListEnd, ListResult, ReadMode, WriteResult};

use crate::support::{TestCache, encoded};

enum Content<'a> {
    Text(&'a [u8]),
    List(VecDeque<&'a [u8]>),
}

struct ModelEntry<'a> {
    content: Content<'a>,
    deadline: f64,
}

impl ModelEntry<'_> {
    /// An upper bound on the bytes that the entry takes in a cache, under any policy and with its bookkeeping.
    fn bytes(&self) -> usize {
        const ENTRY_OVERHEAD: usize = 160;
        const ELEMENT_OVERHEAD: usize = 32;
        match &self.content {
            Content::Text(text) => ENTRY_OVERHEAD + text.len(),
            Content::List(elements) => {
                ENTRY_OVERHEAD + elements.iter().map(|it| ELEMENT_OVERHEAD + it.len()).sum::<usize>()
            }
        }
    }
}

/// The model has every live entry that the cache has not evicted.
struct Program<'a> {
    subject: TestCache,
    model: HashMap<i64, ModelEntry<'a>>,
    random: Rng,
    text: &'a [u8],
    max_bytes: usize,
    /// Whether the cache promises to evict nothing while less than half full. With shards that the user chose, it
    /// does not.
    has_default_shards: bool,
}

const KEYS: i64 = 150;
const LISTS: i64 = 3;

impl<'a> Program<'a> {
    fn bytes(&self) -> usize {
        self.model.values().map(ModelEntry::bytes).sum()
    }

    fn value(&mut self, longest: usize) -> &'a [u8] {
        &self.text[self.random.usize(..1000)..][..self.random.usize(..=longest)]
    }

    fn is_live(&self, key: i64) -> bool {
        self.subject.on_key(key, |shard, key, now| shard.seconds_left(key, now)).unwrap() > Some(0.0)
    }

    fn write(&mut self, key: i64, longest: usize) {
        let value = self.value(longest);
        // Time moves in whole seconds, so it never equals a deadline.
        let seconds = if self.random.bool() { f64::INFINITY } else { f64::from(self.random.u8(..60)) + 0.5 };
        let may_evict = self.random.u8(..4) > 0;
        let entry = ModelEntry { content: Content::Text(value), deadline: self.subject.now + seconds };
        let bytes_after = self.bytes() + entry.bytes() - self.model.get(&key).map_or(0, ModelEntry::bytes);
        let has_room = self.has_default_shards && bytes_after.max(self.bytes()) < self.max_bytes / 2;
        let evictions = self.subject.stat("evictions");
        match self.subject.write(key, value, Ttl::new(seconds).unwrap(), may_evict) {
            Ok(WriteResult::NoRoom) | Err(Error::NoRoom) => assert!(!may_evict && !has_room),
            outcome => {
                outcome.unwrap();
                self.model.insert(key, entry);
            }
        }
        if self.subject.stat("evictions") > evictions {
            assert!(may_evict && !has_room, "it evicted with {bytes_after} of {} bytes", self.max_bytes);
            let evicted: Vec<_> = self.model.keys().copied().filter(|&key| !self.is_live(key)).collect();
            assert!(!evicted.contains(&key));
            self.model.retain(|key, _| !evicted.contains(key));
        }
    }

    fn use_list(&mut self, key: i64, longest: usize) {
        let end = if self.random.bool() { ListEnd::Left } else { ListEnd::Right };
        let element = self.value(longest);
        let new = ModelEntry { content: Content::List(VecDeque::new()), deadline: f64::INFINITY };
        let Content::List(list) = &mut self.model.entry(key).or_insert(new).content else { return };
        if self.random.u8(..4) == 0 {
            let expected = if end == ListEnd::Left { list.pop_front() } else { list.pop_back() };
            let mut buffer = vec![0; expected.map_or(0, <[u8]>::len) + 1];
            let popped = self.subject.on_key(key, |shard, key, now| shard.pop(key, end, &mut buffer, now));
            assert_eq!(popped, Ok(ListResult::Length(expected.map_or(0, |_| buffer.len()))));
            assert!(expected.is_none_or(|expected| buffer[1..] == *expected));
        } else {
            let pushed =
                self.subject.on_key(key, |shard, key, now| shard.push(key, end, &encoded(element), now));
            if !matches!(pushed, Ok(ListResult::NoRoom) | Err(Error::NoRoom)) {
                list.insert(if end == ListEnd::Left { 0 } else { list.len() }, element);
                assert_eq!(pushed, Ok(ListResult::Length(list.len())));
            }
        }
        if list.is_empty() {
            self.model.remove(&key);
        }
    }

    fn read(&mut self, key: i64, mode: ReadMode) {
        let found = self.subject.read(key, mode);
        match self.model.get(&key).map(|entry| &entry.content) {
            Some(Content::Text(text)) => assert!(found.as_deref() == Some(text)),
            list => assert_eq!(found.is_some(), list.is_some()),
        }
        if mode == ReadMode::Take {
            self.model.remove(&key);
        }
    }

    fn step(&mut self, longest: usize) {
        let key = self.random.i64(0..KEYS);
        match self.random.u16(..1000) {
            0..3 => {
                self.subject.each_shard(|shard, _| shard.expire_all().unwrap());
                self.model.clear();
            }
            3 => {
                self.subject.each_shard(|shard, now| shard.clear(now).unwrap());
                self.model.clear();
                assert_eq!(self.subject.stat("bytes"), 0.0);
            }
            4..10 => self.subject.each_shard(|shard, now| _ = shard.purge(20, now).unwrap()),
            10..40 => {
                self.subject.now += f64::from(self.random.u8(..20));
                self.model.retain(|_, entry| entry.deadline > self.subject.now);
            }
            40..100 => self.read(key, ReadMode::Take),
            100..300 => self.read(key, ReadMode::Get(None)),
            300..500 => self.use_list(key % LISTS, longest),
            500..520 => self.write(key, longest),
            _ => self.write(key, longest.min(self.max_bytes / 100)),
        }
        self.subject.check();
        let mut live = 0;
        self.subject.each_shard(|shard, now| live += shard.keys(usize::MAX, false, &mut [], now).unwrap());
        // Each key is listed as four bytes of length, a tag and eight bytes.
        assert_eq!(live, 13 * self.model.len());
    }
}

#[test]
fn random_programs_keep_their_entries_and_account_for_every_byte() {
    const STEPS: usize = 1200;
    let mut random = Rng::with_seed(4);
    let text: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(9 << 20).collect();
    let rounds = if std::env::var_os("LRU_SOAK").is_some() { 2000 } else { 50 };
    let mut merged = 0;
    for (round, policy) in Policy::ALL.into_iter().cycle().take(rounds).enumerate() {
        let (max_bytes, shards) = match round / Policy::ALL.len() % 5 {
            0 => (16 << 20, None),
            1 => (20_000 + random.usize(..200_000), None),
            2 => (150_000 + random.usize(..200_000), Some(8)),
            3 => (150_000 + random.usize(..200_000), Some(6)),
            _ => (100_000 + random.usize(..100_000), Some(5)),
        };
        let expiry = if round % 2 == 0 { ExpiryRule::Lazy } else { ExpiryRule::Eager };
        let mut program = Program {
            subject: TestCache::new(max_bytes, shards, policy, expiry),
            model: HashMap::new(),
            random: random.fork(),
            text: &text,
            max_bytes,
            has_default_shards: shards.is_none(),
        };
        // The sizes grow in stages, so that the merges come one by one and find the shards in use.
        for divisor in [2000, 200, 60, 20, 6, 2] {
            (0..STEPS / 6).for_each(|_| program.step(max_bytes / divisor));
        }
        merged += usize::from(program.subject.stat("shards") < program.subject.cache.shards().into());
    }
    assert!(merged > rounds / 2);
}
