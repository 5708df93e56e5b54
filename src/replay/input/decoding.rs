//! Undoes gzip compression and UTF-16 encoding.
//!
//! Both are recognised by the first bytes and not by the file's name, so they work on a pipe too. Other kinds of
//! compression would each need a library, so they get a message that names the program to use. Any other bytes
//! pass unchanged, because a key does not have to be valid UTF-8.

use std::io::{self, Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// A file, standard input, or a decoder on top of either.
pub type Input = Box<dyn Read>;

/// The length of the longest signature that is looked for, in bytes.
const SIGNATURE_BYTES: usize = 6;
const GZIP_SIGNATURE: &[u8] = b"\x1F\x8B";
/// The signatures of the kinds of compression that are not supported, each with its message.
const UNSUPPORTED: [(&[u8], &str); 5] = [
    (b"\xFD7zXZ\0", "it is compressed with xz; pipe it through xzcat"),
    (b"\x28\xB5\x2F\xFD", "it is compressed with zstd; pipe it through zstdcat"),
    (b"\x04\x22\x4D\x18", "it is compressed with lz4; pipe it through lz4cat"),
    (b"PK\x03\x04", "it is compressed with zip; pipe it through unzip -p, or save the sheet as CSV"),
    (b"7z\xBC\xAF\x27\x1C", "it is compressed with 7-Zip; pipe it through 7z e -so"),
];

/// Returns the first bytes of the input, and puts them back so that they are read again.
fn peek(input: &mut Input) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    input.by_ref().take(SIGNATURE_BYTES as u64).read_to_end(&mut start)?;
    let rest = std::mem::replace(input, Box::new(io::empty()));
    *input = Box::new(Cursor::new(start.clone()).chain(rest));
    Ok(start)
}

/// Returns the input decompressed, and converted to UTF-8 if it is UTF-16.
pub fn decode(mut input: Input) -> io::Result<Input> {
    let mut start = peek(&mut input)?;
    if start.starts_with(GZIP_SIGNATURE) {
        input = Box::new(MultiGzDecoder::new(input));
        start = peek(&mut input)
            .map_err(|error| io::Error::other(format!("its gzip data is broken: {error}")))?;
    }
    if let [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A'] = start[..] {
        return Err(io::Error::other("it is compressed with bzip2; pipe it through bzcat"));
    }
    if let Some(&(_, cause)) = UNSUPPORTED.iter().find(|(signature, _)| start.starts_with(signature)) {
        return Err(io::Error::other(cause));
    }
    // Without a byte-order mark, UTF-16 shows as ASCII characters that alternate with zeros.
    let utf_16 = match start[..] {
        [1..=0x7F, 0, 1..=0x7F, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7F, 0, 1..=0x7F, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(&start).map(|(encoding, _)| encoding).filter(|&encoding| encoding != UTF_8),
    };
    if utf_16.is_some() {
        input = Box::new(DecodeReaderBytesBuilder::new().encoding(utf_16).strip_bom(true).build(input));
    }
    Ok(input)
}
