//! Whatever was given, as lines of UTF-8 or of plain bytes.

use std::io::{self, BufRead, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

pub const LONGEST_LINE: usize = 1 << 20;
pub const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

pub type Input = Box<dyn Read>;

const SIGNATURES: [(&[u8], &str); 5] = [
    (b"\xFD7zXZ\0", "it is compressed with xz; pipe it through xzcat"),
    (b"\x28\xB5\x2F\xFD", "it is compressed with zstd; pipe it through zstdcat"),
    (b"\x04\x22\x4D\x18", "it is compressed with lz4; pipe it through lz4cat"),
    (b"PK\x03\x04", "it is compressed with zip; pipe it through unzip -p, or save the sheet as CSV"),
    (b"7z\xBC\xAF\x27\x1C", "it is compressed with 7-Zip; pipe it through 7z e -so"),
];

/// The first bytes, and the whole input again.
pub fn peek(mut input: Input, length: usize) -> io::Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    input.by_ref().take(length as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

pub fn decode(input: Input) -> io::Result<Input> {
    const SIGNATURE: usize = 6;
    let (mut start, mut input) = peek(input, SIGNATURE)?;
    if start.starts_with(b"\x1F\x8B") {
        let broken = |error| io::Error::other(format!("its gzip data is broken: {error}"));
        (start, input) = peek(Box::new(MultiGzDecoder::new(input)), SIGNATURE).map_err(broken)?;
    }
    if let [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A'] = start[..] {
        return Err(io::Error::other("it is compressed with bzip2; pipe it through bzcat"));
    }
    if let Some(&(_, cause)) = SIGNATURES.iter().find(|(signature, _)| start.starts_with(signature)) {
        return Err(io::Error::other(cause));
    }
    let wide = match start[..] {
        [1..=0x7F, 0, 1..=0x7F, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7F, 0, 1..=0x7F, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(&start)
            .map(|(encoding, _)| encoding)
            .filter(|&found| found != encoding_rs::UTF_8),
    };
    if wide.is_some() {
        input = Box::new(DecodeReaderBytesBuilder::new().encoding(wide).strip_bom(true).build(input));
    }
    Ok(Box::new(Lines { input, number: 1, length: 0, follows_return: false }))
}

/// Ends every line with one line feed, and refuses what is not text.
struct Lines {
    input: Input,
    number: u64,
    length: usize,
    follows_return: bool,
}

impl Read for Lines {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (read, mut kept) = (self.input.read(buffer)?, 0);
            for position in 0..read {
                let byte = buffer[position];
                if std::mem::replace(&mut self.follows_return, byte == b'\r') && byte == b'\n' {
                    continue;
                }
                let ends_line = byte == b'\r' || byte == b'\n';
                buffer[kept] = if ends_line { b'\n' } else { byte };
                kept += 1;
                (self.number, self.length) =
                    if ends_line { (self.number + 1, 0) } else { (self.number, self.length + 1) };
                if byte == 0 || self.length > LONGEST_LINE {
                    return Err(self.refusal(byte));
                }
            }
            if kept > 0 || read == 0 {
                return Ok(kept);
            }
        }
    }
}

impl Lines {
    fn refusal(&self, byte: u8) -> io::Error {
        io::Error::other(match byte {
            0 => format!("line {} has a NUL byte: it is binary, not a text log", self.number),
            _ => format!(
                "line {} is longer than {LONGEST_LINE} bytes, the most that a line may be",
                self.number
            ),
        })
    }
}

/// Any line may have a byte-order mark, since logs are often joined end to end.
pub fn trim(text: &[u8]) -> &[u8] {
    text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text).trim_ascii()
}

/// Gives each line that is not blank, trimmed, with its number.
pub fn each_line(input: impl Read, mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>) -> io::Result<()> {
    let (mut input, mut line) = (io::BufReader::new(input), Vec::new());
    for number in 1.. {
        line.clear();
        if input.read_until(b'\n', &mut line)? == 0 {
            break;
        }
        if !trim(&line).is_empty() {
            visit(number, trim(&line))?;
        }
    }
    Ok(())
}
