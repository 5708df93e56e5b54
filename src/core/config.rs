//! Settings, and the types that make a bad limit, lifetime or size impossible to pass.

/// The most entries a cache holds: just under the longest array that Lua 5.1 can make, 2^26.
pub const MAX_ENTRIES: u32 = 64_000_000;

/// A limit on entries or bytes: at least 1, possibly fractional or infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit(f64);

impl Limit {
    pub const NONE: Self = Self(f64::INFINITY);

    pub fn new(limit: f64) -> Option<Self> {
        (limit >= 1.0).then_some(Self(limit))
    }

    pub fn get(self) -> f64 {
        self.0
    }

    /// The limit as a number of entries; the cast rounds down and saturates.
    pub fn entries(self) -> u32 {
        self.0 as u32
    }
}

/// Seconds that an entry lives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ttl(f64);

impl Ttl {
    pub const FOREVER: Self = Self(f64::INFINITY);

    pub fn new(seconds: f64) -> Option<Self> {
        (seconds > 0.0).then_some(Self(seconds))
    }

    /// Also takes zero and negatives, which are over at once, and NaN, which never is.
    pub fn lenient(seconds: f64) -> Self {
        if seconds.is_nan() { Self::FOREVER } else { Self(seconds) }
    }

    pub fn seconds(self) -> f64 {
        self.0
    }

    pub fn expires(self) -> bool {
        self != Self::FOREVER
    }
}

/// The bytes that an entry counts for: zero or more.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Size(f64);

impl Size {
    pub fn new(bytes: f64) -> Option<Self> {
        (bytes >= 0.0).then_some(Self(bytes))
    }

    pub fn get(self) -> f64 {
        self.0
    }
}

/// A share of the capacity, from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ratio(pub f64);

impl Ratio {
    pub fn new(share: f64) -> Option<Self> {
        (0.0..=1.0).contains(&share).then_some(Self(share))
    }

    pub fn of(self, capacity: u32) -> u32 {
        (f64::from(capacity) * self.0) as u32
    }
}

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

/// What a deadline means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpiryRule {
    /// An entry expires at its deadline, and is then the first to give up its room.
    Eager,
    /// An entry expires just after its deadline, and keeps its place in the policy's order.
    Lazy,
}

impl ExpiryRule {
    /// The first instant at which an entry written at `now` is expired.
    pub fn deadline(self, now: f64, ttl: Ttl) -> f64 {
        match self {
            _ if !ttl.expires() => f64::INFINITY,
            Self::Eager => now + ttl.0,
            Self::Lazy => (now + ttl.0).next_up(),
        }
    }
}

/// In seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LoadRules {
    /// How long others wait for a load.
    pub timeout: f64,
    /// How long past its deadline an entry may stand in for a load.
    pub stale: f64,
    /// How long one caller waits in all.
    pub wait_timeout: f64,
    /// How long a failure stands in for a load.
    pub error_ttl: f64,
    /// Whether a stale entry is reloaded in a background task, while its caller gets the stale value.
    pub background: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub max_size: Limit,
    /// Sizes are ignored without it.
    pub max_bytes: Option<Limit>,
    /// For writes that give none.
    pub ttl: Ttl,
    /// Whether a hit starts that lifetime anew.
    pub sliding: bool,
    pub load_rules: LoadRules,
    pub policy: Policy,
    pub expiry: ExpiryRule,
    /// Lower than [`MAX_ENTRIES`] only so that a test can reach it.
    pub ceiling: u32,
}

impl Config {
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
            ceiling: MAX_ENTRIES,
        }
    }

    /// Infinite where there is none.
    pub fn byte_limit(&self) -> f64 {
        self.max_bytes.unwrap_or(Limit::NONE).get()
    }

    /// From now on no entry is served past the deadline that it was written with. Returns the default lifetime.
    pub fn enforce_deadlines(&mut self) -> Ttl {
        (self.sliding, self.load_rules.stale) = (false, 0.0);
        self.ttl
    }
}
