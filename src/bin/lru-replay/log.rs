//! A log as it is replayed: keys by number.

use std::hash::BuildHasher;
use std::io;

use foldhash::quality::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

pub struct Log {
    /// Each key is numbered in order of first use.
    pub requests: Vec<u32>,
    pub distinct: usize,
    /// The largest that each key had. Empty without `--size`.
    pub sizes: Vec<u64>,
}

pub struct Recorder<'a> {
    numbers: Numbering,
    requests: Vec<u32>,
    sizes: Vec<u64>,
    /// The first line that had no key, and how many had none.
    skipped: Option<(u64, u64)>,
    on_request: &'a dyn Fn(usize),
}

/// Servers write a dash for no body. A separator of thousands could as well be a decimal mark.
fn size_in(text: &[u8]) -> Option<u64> {
    let text = str::from_utf8(text).ok()?;
    let whole = text.strip_suffix(".0").or(text.strip_suffix(".00")).unwrap_or(text);
    if text == "-" { Some(0) } else { whole.parse().ok().filter(|&size| size < 1 << 53) }
}

impl<'a> Recorder<'a> {
    /// `on_request` hears how many have been read.
    pub fn new(on_request: &'a dyn Fn(usize)) -> Self {
        Self {
            numbers: Numbering::default(),
            requests: Vec::new(),
            sizes: Vec::new(),
            skipped: None,
            on_request,
        }
    }

    /// An empty key stands for a line that has none.
    pub fn add(&mut self, line: u64, key: &[u8], size: Option<&[u8]>) -> io::Result<()> {
        if key.is_empty() {
            self.skipped.get_or_insert((line, 0)).1 += 1;
            return Ok(());
        } else if self.requests.len() == u32::MAX as usize {
            return Err(io::Error::other(format!("it has more than {} requests", u32::MAX)));
        }
        let number = self.numbers.of(key);
        if let Some(text) = size {
            let refusal = || {
                let text = String::from_utf8_lossy(text);
                io::Error::other(format!(
                    "line {line} has the size {text:?}, which must be bytes in plain digits"
                ))
            };
            self.sizes.resize(self.numbers.ends.len(), 0);
            let largest = &mut self.sizes[number as usize];
            *largest = size_in(text).ok_or_else(refusal)?.max(*largest);
        }
        self.requests.push(number);
        (self.on_request)(self.requests.len());
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn has_repeats(&self) -> bool {
        self.requests.len() > self.numbers.ends.len()
    }

    pub fn finish(self, say: impl Fn(String)) -> io::Result<Log> {
        if self.is_empty() {
            let cause = if self.skipped.is_some() { "no line has that key" } else { "it is empty" };
            return Err(io::Error::other(format!("{cause}: there are no keys to replay")));
        }
        if let Some((first, count)) = self.skipped {
            say(format!("lines with no key were skipped: {count}, the first of them line {first}"));
        }
        Ok(Log { requests: self.requests, distinct: self.numbers.ends.len(), sizes: self.sizes })
    }
}

#[derive(Default)]
struct Numbering {
    /// The distinct keys, end to end.
    text: Vec<u8>,
    ends: Vec<usize>,
    numbers: HashTable<u32>,
    hasher: RandomState,
}

impl Numbering {
    fn of(&mut self, key: &[u8]) -> u32 {
        let Self { text, ends, numbers, hasher } = self;
        let key_of = |number: &u32| {
            let number = *number as usize;
            &text[number.checked_sub(1).map_or(0, |previous| ends[previous])..ends[number]]
        };
        match numbers.entry(
            hasher.hash_one(key),
            |number| key_of(number) == key,
            |number| hasher.hash_one(key_of(number)),
        ) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                let number = *new.insert(ends.len() as u32).get();
                text.extend(key);
                ends.push(text.len());
                number
            }
        }
    }
}
