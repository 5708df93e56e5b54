//! Keys as the core sees them: 64 bits, and a kind that says what the bits mean.
//!
//! A Lua key may be a number, a string or any object. Reducing each to 64 bits keeps nodes small, and makes
//! comparing two keys a comparison of integers. The price is that the bits do not always tell the whole story: an
//! address may be reused, and two strings may share a digest. [`LookupKey`] lets the caller supply the rest.

use std::hash::{BuildHasher, Hasher, RandomState};

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;

/// What the bits of a [`Key`] mean. Keys of different kinds are never equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    /// A signed integer.
    Integer,
    /// The bits of a float.
    Float,
    /// A serial number that the caller gave to one object and never gives again, as the bits of a float.
    Serial,
    /// The address of an interned string. The address may be reused once the entry is gone, so a ghost is
    /// identified by a hash of the text instead.
    Address,
    /// A hash of a string. Two strings may share one, so [`LookupKey::matches_entry`] must confirm a match.
    Digest,
}

/// The part of a key that a node stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub kind: KeyKind,
    pub bits: u64,
}

impl Key {
    pub fn new(kind: KeyKind, bits: u64) -> Self {
        Self { kind, bits }
    }

    pub fn is_number(self) -> bool {
        matches!(self.kind, KeyKind::Integer | KeyKind::Float)
    }

    pub fn integer(number: i64) -> Self {
        Self::new(KeyKind::Integer, number as u64)
    }

    pub fn float(number: f64) -> Self {
        // Adding zero turns -0.0 into 0.0.
        Self::new(KeyKind::Float, (number + 0.0).to_bits())
    }
}

/// A key that is being read or written, with what only the caller knows about it. `V` is the cache's value type.
pub trait LookupKey<V> {
    fn key(&self) -> Key;

    /// Returns the result of an earlier search for this [`KeyKind::Digest`], if the cache has not changed since.
    /// That saves a second search. `Some(None)` means that the key was absent, and `Some(Some(id))` gives its node
    /// id.
    fn known_node(&self) -> Option<Option<u32>> {
        None
    }

    /// Whether a write must evict another entry to meet a limit of the caller's own, such as the free memory of a
    /// shard.
    fn lacks_room(&self) -> bool {
        false
    }

    /// Returns the text of a [`KeyKind::Address`] key.
    fn text(&self) -> &[u8] {
        &[]
    }

    /// Given the value of an entry with the same [`KeyKind::Digest`], says whether that entry really has this key.
    fn matches_entry(&self, _value: V) -> bool {
        true
    }
}

impl<V> LookupKey<V> for Key {
    fn key(&self) -> Key {
        *self
    }
}

/// Hashes keys and strings. Each cache has its own seed, so that no set of keys collides in every cache.
#[derive(Clone)]
pub struct KeyHasher {
    seed: u64,
    text_hasher: SeedableRandomState,
}

impl KeyHasher {
    pub fn random() -> Self {
        let seed = RandomState::new().hash_one(());
        Self { seed, text_hasher: SeedableRandomState::with_seed(seed, SharedSeed::global_random()) }
    }

    /// Makes a hasher that gives the same results on every run.
    #[cfg(test)]
    pub(crate) fn seeded(seed: u64) -> Self {
        let text_hasher = SeedableRandomState::with_seed(seed, SharedSeed::global_fixed());
        Self { seed: text_hasher.hash_one(seed), text_hasher }
    }

    /// Hashes the bits of a key for a hash table. It folds a 128-bit product in half, and multiplies again so that
    /// keys in regular patterns are spread too.
    #[inline]
    pub fn hash(&self, bits: u64) -> u64 {
        let product = u128::from(bits ^ self.seed) * 0x9E37_79B9_7F4A_7C15;
        (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xD6E8_FEB8_6659_FD93).rotate_left(26)
    }

    /// Returns the [`KeyKind::Digest`] key of a string.
    pub fn digest(&self, text: &[u8]) -> Key {
        let mut hasher = self.text_hasher.build_hasher();
        hasher.write(text);
        Key::new(KeyKind::Digest, hasher.finish())
    }
}
