//! Serial numbers, which put the events of a shard in order.
//!
//! To decide whether a load may store, a shard must know whether its key was written before or after the load began.
//! So writes, removals and polls all draw numbers from one counter, and a load's id is its serial number. A record's
//! version is the low 48 bits of the counter, which saves two bytes in each record.

use crate::records::store::VERSION_MASK;

/// A copy of a shard's counter, with what is needed to make its serial numbers unique in the whole cache.
#[derive(Clone, Copy)]
pub struct SerialCounter {
    /// How many numbers the shard has issued.
    pub issued: u64,
    /// The number of segments in the cache.
    pub segments: u32,
    pub first_segment: u32,
}

impl SerialCounter {
    /// The latest serial number. It is above all the shard's earlier ones, and differs from those of other shards.
    #[inline]
    pub fn latest(self) -> u64 {
        self.issued * u64::from(self.segments) + u64::from(self.first_segment)
    }

    /// The version for a record that is written with the latest serial number.
    #[inline]
    pub fn latest_version(self) -> u64 {
        self.issued & VERSION_MASK
    }

    /// The serial number of the write that produced this version.
    #[inline]
    pub fn of_version(self, version: u64) -> u64 {
        Self { issued: self.issued - (self.issued.wrapping_sub(version) & VERSION_MASK), ..self }.latest()
    }
}

#[test]
fn a_version_converts_to_its_serial_number_after_the_counter_wraps() {
    let written = SerialCounter { issued: VERSION_MASK - 1, segments: 3, first_segment: 2 };
    let later = SerialCounter { issued: VERSION_MASK + 9, ..written };
    assert_eq!(later.of_version(written.latest_version()), written.latest());
    assert_eq!(later.of_version(later.latest_version()), later.latest());
}
