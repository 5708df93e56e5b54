//! Checks that a shard's memory is consistent. It is for tests, and takes O(n log n) time.

use crate::shard::Shard;
use lru_core::Now;

/// Panics unless the shard is consistent. Every byte of the records must be free or belong to exactly one entry or
/// load result, and the counters, the index, the lists and the deadlines must all agree with that.
pub fn check_invariants(shard: &mut Shard) {
    shard.cache.check_invariants();
    let records = shard.records.borrow();
    let mut owned: Vec<u32> = shard.cache.values_mut().map(|record| record.position).collect();
    assert_eq!(owned.len(), shard.count());
    let lists = owned.iter().filter_map(|&position| records.as_list(records.value(position)));
    let elements: Vec<u32> = lists.flat_map(|list| records.checked_elements(list)).collect();
    owned.extend(elements);

    let result_records: Vec<u32> = shard.load_results.records_mut().map(|position| *position).collect();
    assert_eq!(
        result_records.iter().map(|&position| records.size(position).bytes()).sum::<usize>(),
        shard.load_results.bytes()
    );
    owned.extend(result_records);
    records.check(&owned);

    let node_capacity = shard.count() as u32 + shard.cache.free_entries();
    assert!(node_capacity <= shard.memory.requirements.max_entries);
    assert_eq!(records.capacity(), shard.layout.record_capacity(node_capacity, shard.memory.requirements));

    // At the end of time, exactly the entries that have a deadline are expired.
    let end_of_time = Now::At(f64::MAX);
    let mut expired = 0;
    let count_expired = |_| {
        expired += 1;
        true
    };
    shard.cache.visit_expired(end_of_time, count_expired).expect("the time is given");
    let next_live = |last| shard.cache.next_live(last, end_of_time).expect("the time is given");
    let live = std::iter::successors(next_live(None), |&last| next_live(Some(last))).count();
    assert_eq!(expired + live, shard.count());
}
