//! Checks that arbitrary bytes are safe to decode as a shared value. A seeded test and the fuzzer both use this.

use lru_shared::codec::{Item, Reader, Writer};

fn items(bytes: &[u8]) -> Vec<Item<'_>> {
    let mut reader = Reader(bytes);
    reader.flags();
    std::iter::from_fn(|| reader.item()).collect()
}

/// Decodes as many items as it can. No table may claim more items than there are bytes, and the items must be the
/// same after they are encoded and decoded again.
pub fn run(bytes: &[u8]) {
    let read = items(bytes);
    let mut writer = Writer::default();
    for &item in &read {
        if let Item::Table { items, pairs } = item {
            assert!(items as usize + 2 * pairs as usize <= bytes.len());
        }
        writer.push(item).unwrap();
    }
    // The decoder rejects a table whose counts exceed the remaining bytes, so add padding.
    for _ in bytes {
        writer.push(Item::Null).unwrap();
    }
    // The items are compared as text, so that NaN equals itself.
    assert_eq!(format!("{:?}", &items(writer.encoded().body)[..read.len()]), format!("{read:?}"));
}
