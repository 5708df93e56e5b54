//! Reads any bytes as a shared value. The seeded tests and the fuzzer share it.

use lru_shared::codec::{Item, Reader, Writer};

fn items(bytes: &[u8]) -> Vec<Item<'_>> {
    let mut reader = Reader(bytes);
    reader.flags();
    std::iter::from_fn(|| reader.item()).collect()
}

/// What can be read asks for no more than its bytes, and reads the same once it is written again.
pub fn run(bytes: &[u8]) {
    let (read, mut writer) = (items(bytes), Writer::default());
    for &item in &read {
        if let Item::Table { items, pairs } = item {
            assert!(items as usize + 2 * pairs as usize <= bytes.len());
        }
        writer.push(item).unwrap();
    }
    // The counts of the last tables need bytes to stand for.
    for _ in bytes {
        writer.push(Item::Null).unwrap();
    }
    // As text, so that NaN equals itself.
    assert_eq!(format!("{:?}", &items(writer.encoded().body)[..read.len()]), format!("{read:?}"));
}
