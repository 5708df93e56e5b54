//! Keys as the core sees them: 64 bits, and a kind that says what the bits mean.

use std::hash::{BuildHasher, Hasher, RandomState};

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    Integer,
    Float,
    /// A number that the caller gave to one object and never gives again.
    Serial,
    /// Where interned text lies. It means nothing once the entry is gone, so history keeps the
    /// text's [`KeyKind::Digest`] instead.
    Address,
    /// A hash of text. Two texts may share one, so [`LookupKey::matches_entry`] has the last word.
    Digest,
}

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

/// A key being looked up, with whatever only the caller knows about it.
pub trait LookupKey<V> {
    fn key(&self) -> Key;

    /// The slot that `find` gave for a [`KeyKind::Digest`], if the cache has not changed since.
    fn found(&self) -> Option<Option<u32>> {
        None
    }

    /// Whether a write must evict further, by a limit of the caller's own.
    fn lacks_room(&self) -> bool {
        false
    }

    /// The text of a [`KeyKind::Address`] key.
    fn text(&self) -> &[u8] {
        &[]
    }

    /// Whether the entry with this value and an equal [`KeyKind::Digest`] has this very key.
    fn matches_entry(&self, _value: V) -> bool {
        true
    }
}

impl<V> LookupKey<V> for Key {
    fn key(&self) -> Key {
        *self
    }
}

/// Seeded for each cache, so that no choice of keys is slow everywhere.
#[derive(Clone)]
pub struct KeyHasher {
    seed: u64,
    texts: SeedableRandomState,
}

impl KeyHasher {
    pub fn random() -> Self {
        let seed = RandomState::new().hash_one(());
        Self { seed, texts: SeedableRandomState::with_seed(seed, SharedSeed::global_random()) }
    }

    #[cfg(test)]
    pub fn seeded(seed: u64) -> Self {
        let texts = SeedableRandomState::with_seed(seed, SharedSeed::global_fixed());
        Self { seed: texts.hash_one(seed), texts }
    }

    #[inline]
    pub fn hash(&self, bits: u64) -> u64 {
        let product = u128::from(bits ^ self.seed) * 0x9E37_79B9_7F4A_7C15;
        (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xD6E8_FEB8_6659_FD93).rotate_left(26)
    }

    pub fn digest(&self, text: &[u8]) -> Key {
        let mut hasher = self.texts.build_hasher();
        hasher.write(text);
        Key::new(KeyKind::Digest, hasher.finish())
    }
}
