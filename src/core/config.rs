//! The settings of a cache.
//!
//! Limits, TTLs and sizes arrive from Lua as floats, which may be negative or NaN. Each has a type here whose
//! constructor checks the number once, so the rest of the crate need not check it again.

/// The most entries that a cache can hold. It is just under 2^26, the length of the longest array that Lua 5.1 can
/// make.
pub const MAX_ENTRIES: u32 = 64_000_000;

/// A limit on entries or bytes. It is at least 1, and may be fractional or infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit(f64);

impl Limit {
    /// No limit at all.
    pub const NONE: Self = Self(f64::INFINITY);

    /// Returns `None` for a number below 1, and for NaN.
    pub fn new(limit: f64) -> Option<Self> {
        (limit >= 1.0).then_some(Self(limit))
    }

    pub fn get(self) -> f64 {
        self.0
    }

    /// Returns the limit as a number of entries. The cast rounds down and saturates.
    pub fn entries(self) -> u32 {
        self.0 as u32
    }
}

/// The time to live of an entry, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ttl(f64);

impl Ttl {
    /// The TTL of an entry that never expires.
    pub const FOREVER: Self = Self(f64::INFINITY);

    /// Returns `None` unless the number is above zero.
    pub fn new(seconds: f64) -> Option<Self> {
        (seconds > 0.0).then_some(Self(seconds))
    }

    /// Accepts any number, for `lru.resty`. Zero and negative TTLs are over at once, and NaN never is.
    pub fn lenient(seconds: f64) -> Self {
        if seconds.is_nan() { Self::FOREVER } else { Self(seconds) }
    }

    pub fn seconds(self) -> f64 {
        self.0
    }

    /// Whether an entry with this TTL has a deadline.
    pub fn expires(self) -> bool {
        self != Self::FOREVER
    }
}

/// The bytes that an entry counts for against the byte limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Size(f64);

impl Size {
    /// Returns `None` for a negative number, and for NaN.
    pub fn new(bytes: f64) -> Option<Self> {
        (bytes >= 0.0).then_some(Self(bytes))
    }

    pub fn get(self) -> f64 {
        self.0
    }
}

/// A fraction of the capacity, from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ratio(pub f64);

impl Ratio {
    /// Returns `None` for a number outside that range.
    pub fn new(fraction: f64) -> Option<Self> {
        (0.0..=1.0).contains(&fraction).then_some(Self(fraction))
    }

    /// Returns this fraction of a capacity, rounded down to whole entries.
    pub(crate) fn of(self, capacity: u32) -> u32 {
        (f64::from(capacity) * self.0) as u32
    }
}

/// The choice of an eviction policy, with its settings. [`crate::policy`] describes each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    Lru,
    TwoQueue { recent_ratio: Ratio, ghost_ratio: Ratio },
    Arc,
    S3Fifo,
    Auto,
}

impl Policy {
    /// Every policy, with its default settings.
    pub const ALL: [Self; 5] = [
        Self::Lru,
        Self::TwoQueue { recent_ratio: Ratio(0.25), ghost_ratio: Ratio(0.5) },
        Self::Arc,
        Self::S3Fifo,
        Self::Auto,
    ];

    /// Returns the value of the `policy` option that selects it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::TwoQueue { .. } => "2q",
            Self::Arc => "arc",
            Self::S3Fifo => "s3fifo",
            Self::Auto => "auto",
        }
    }
}

/// When exactly an entry expires, and whether that makes it the next to be evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpiryRule {
    /// An entry expires as soon as its TTL has passed, and is then evicted before any live entry.
    Eager,
    /// An entry expires just after its TTL has passed, and keeps its position in the policy's order.
    Lazy,
}

impl ExpiryRule {
    /// Returns the first instant at which an entry written at `now` is expired.
    pub fn deadline(self, now: f64, ttl: Ttl) -> f64 {
        match self {
            _ if !ttl.expires() => f64::INFINITY,
            Self::Eager => now + ttl.0,
            Self::Lazy => (now + ttl.0).next_up(),
        }
    }
}

/// The settings of `fetch`. All durations are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LoadRules {
    /// How long other callers wait for one load before one of them starts another.
    pub timeout: f64,
    /// How long past its deadline an entry may still be served while it is reloaded, or when the load fails.
    pub stale: f64,
    /// How long one caller waits in total, over any number of loads.
    pub wait_timeout: f64,
    /// How long the error of a failed load is returned without loading again.
    pub error_ttl: f64,
    /// Whether a stale entry is reloaded in a background task, while its caller gets the stale value.
    pub background: bool,
}

/// Everything that is chosen when a cache is made.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The limit on the number of entries.
    pub max_size: Limit,
    /// The limit on the total size of the entries. Without it, sizes are ignored.
    pub max_bytes: Option<Limit>,
    /// The TTL of a write that gives none.
    pub ttl: Ttl,
    /// Whether a hit restarts the entry's TTL, using the default above.
    pub sliding: bool,
    pub load_rules: LoadRules,
    pub policy: Policy,
    pub expiry: ExpiryRule,
    /// The number of entries at which an insertion fails, if `max_size` allows more. It is [`MAX_ENTRIES`], except
    /// in a test that must reach it.
    pub hard_limit: u32,
}

impl Config {
    /// Returns the defaults: an LRU cache with no byte limit and no TTL.
    pub fn new(max_size: Limit) -> Self {
        Self {
            max_size,
            max_bytes: None,
            ttl: Ttl::FOREVER,
            sliding: false,
            load_rules: LoadRules {
                timeout: 10.0,
                stale: 0.0,
                wait_timeout: f64::INFINITY,
                error_ttl: 0.0,
                background: false,
            },
            policy: Policy::Lru,
            expiry: ExpiryRule::Eager,
            hard_limit: MAX_ENTRIES,
        }
    }

    /// Returns `max_bytes` as a number, which is infinite if there is no limit.
    pub fn byte_limit(&self) -> f64 {
        self.max_bytes.unwrap_or(Limit::NONE).get()
    }

    /// Turns off sliding expiry and stale values, so that no entry is served past the deadline that it was written
    /// with. Returns the default TTL.
    pub fn enforce_deadlines(&mut self) -> Ttl {
        self.sliding = false;
        self.load_rules.stale = 0.0;
        self.ttl
    }
}
