//! Reading a log: one key a line.

use std::hash::BuildHasher;
use std::io::{self, BufRead, Read};

use foldhash::quality::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

pub struct Log {
    /// Each key is numbered in order of first use.
    pub requests: Vec<u32>,
    pub distinct: usize,
}

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
const LONGEST_SIGNATURE: u64 = 6;
const SIGNATURES: [(&[u8], &str); 8] = [
    (b"\x1F\x8B", "it is compressed with gzip; pipe it through zcat"),
    (b"\xFD7zXZ\0", "it is compressed with xz; pipe it through xzcat"),
    (b"\x28\xB5\x2F\xFD", "it is compressed with zstd; pipe it through zstdcat"),
    (b"\x04\x22\x4D\x18", "it is compressed with lz4; pipe it through lz4cat"),
    (b"PK\x03\x04", "it is compressed with zip; pipe it through unzip -p"),
    (b"7z\xBC\xAF\x27\x1C", "it is compressed with 7-Zip; pipe it through 7z e -so"),
    (b"\xFF\xFE", UTF_16),
    (b"\xFE\xFF", UTF_16),
];
const UTF_16: &str = "it is UTF-16 text; pipe it through iconv -f UTF-16 -t UTF-8";

fn refusal(start: &[u8]) -> Option<&'static str> {
    if let [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A'] = start {
        return Some("it is compressed with bzip2; pipe it through bzcat");
    }
    SIGNATURES.iter().find(|(signature, _)| start.starts_with(signature)).map(|&(_, cause)| cause)
}

/// `on_request` hears how many have been read. An error is its cause, in words.
pub fn read(mut input: impl BufRead, on_request: impl Fn(usize)) -> Result<Log, String> {
    let cause = |error: io::Error| error.to_string();
    let mut start = Vec::new();
    input.by_ref().take(LONGEST_SIGNATURE).read_to_end(&mut start).map_err(cause)?;
    if let Some(cause) = refusal(&start) {
        return Err(cause.into());
    }

    let mut input = start.as_slice().chain(input);
    let (mut numbers, mut requests, mut line) = (Numbering::default(), Vec::new(), Vec::new());
    for line_number in 1u64.. {
        line.clear();
        if input.read_until(b'\n', &mut line).map_err(cause)? == 0 {
            break;
        }
        if line.contains(&0) {
            return Err(format!("line {line_number} has a NUL byte: it is UTF-16 or binary, not a text log"));
        }
        // Any line may have a mark, since logs are often joined end to end.
        let text = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line);
        for key in text.split(|&byte| byte == b'\r').map(<[u8]>::trim_ascii).filter(|key| !key.is_empty()) {
            if requests.len() == u32::MAX as usize {
                return Err(format!("it has more than {} requests", u32::MAX));
            }
            requests.push(numbers.of(key));
            on_request(requests.len());
        }
    }
    if requests.is_empty() {
        return Err("it is empty: there are no keys to replay".into());
    }
    Ok(Log { requests, distinct: numbers.ends.len() })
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
