//! The list operations of nginx's dict: push, pop and length.
//!
//! A whole list is one entry, so it expires or is evicted as a unit. As in nginx, a push never evicts a live entry:
//! it fails when the shard is full. [`crate::records::lists`] describes how the elements are stored.

use crate::codec::Encoded;
use crate::operations::write::{WriteCondition, WriteMode, WriteResult};
use crate::operations::{size_check, write};
use crate::records::keys::SharedKey;
use crate::records::lists::{List, ListEnd};
use crate::records::store::{RecordSize, RecordSlice};
use crate::shard::Shard;
use lru_core::{Entry, Error, Now, Ttl};

/// The outcome of a list operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListResult {
    /// The number of elements in the list. For `pop` it is the bytes of the element, or zero if there is none.
    Length(usize),
    NotAList,
    NoRoom,
}

/// A live list: its entry, the location of its header, and the decoded header.
struct FoundList {
    entry: Entry,
    value: RecordSlice,
    list: List,
}

/// Finds and promotes a key's list. If there is no live list, the inner error is the result for the caller.
fn find_list(shard: &mut Shard, key: &SharedKey, now: Now) -> Result<Result<FoundList, ListResult>, Error> {
    let Some((entry, value)) = shard.find(key) else { return Ok(Err(ListResult::Length(0))) };
    let is_expired = shard.is_expired(entry, now)?;
    shard.cache.promote(entry);
    if is_expired {
        return Ok(Err(ListResult::Length(0)));
    }
    match shard.records.borrow().as_list(value) {
        Some(list) => Ok(Ok(FoundList { entry, value, list })),
        None => Ok(Err(ListResult::NotAList)),
    }
}

/// Returns the number of elements in a key's list, which is zero if the key has no live entry.
pub fn list_length(shard: &mut Shard, key: &SharedKey, now: Now) -> Result<ListResult, Error> {
    Ok(match find_list(shard, key, now)? {
        Ok(found_list) => ListResult::Length(found_list.list.length as usize),
        Err(result) => result,
    })
}

/// Adds an element at one end of a key's list, and creates the list if there is none.
pub fn push(
    shard: &mut Shard,
    key: &SharedKey,
    end: ListEnd,
    element: &Encoded,
    now: Now,
) -> Result<ListResult, Error> {
    let size = List::element_size(element);
    let empty = List::EMPTY.encoded();
    shard.require_time(now)?;
    let found = find_list(shard, key, now)?;
    if let Err(ListResult::NotAList) = found {
        return Ok(ListResult::NotAList);
    }
    if size.bytes() + RecordSize::new(key.encoded.length(), empty.length()).bytes()
        > shard.layout.max_merged_entry_bytes
    {
        return Ok(ListResult::NoRoom);
    }
    let list_bytes =
        found.as_ref().map_or(0, |found_list| shard.records.borrow().list_bytes(found_list.list));
    size_check::check_size(shard, list_bytes + size.bytes() + key.encoded.length() + empty.length(), false)?;
    let mode = WriteMode { condition: WriteCondition::Always, ttl: Some(Ttl::FOREVER), may_evict: false };
    if found.is_err() && write::write(shard, key, Some(&empty), mode, now)? == WriteResult::NoRoom {
        return Ok(ListResult::NoRoom);
    }
    let has_room = write::make_room_without_evicting(shard, None, size, now);
    if has_room == Ok(false) && list_bytes + size.bytes() > shard.layout.shard_bytes / 2 && found.is_ok() {
        // The list itself is what fills the shard, so only a larger shard can help.
        size_check::check_size(shard, shard.layout.max_entry_bytes + 1, false)?;
    }
    // Making room may have moved the list.
    let (entry, value) = shard.find(key).expect("a live list is not evicted");
    let mut list = shard.records.borrow().as_list(value).expect("it is a list");
    if has_room == Ok(true) {
        shard.records.borrow_mut().push(&mut list, end, element);
    }
    // This comes before any error is returned, so that a new list that is still empty is removed.
    save(shard, key, FoundList { entry, value, list }, now)?;
    Ok(if has_room? { ListResult::Length(list.length as usize) } else { ListResult::NoRoom })
}

/// Moves the element at one end of a key's list into the buffer. If the buffer is too short, it only returns the
/// element's length.
pub fn pop(
    shard: &mut Shard,
    key: &SharedKey,
    end: ListEnd,
    buffer: &mut [u8],
    now: Now,
) -> Result<ListResult, Error> {
    shard.require_time(now)?;
    let mut found_list = match find_list(shard, key, now)? {
        Ok(found_list) => found_list,
        Err(result) => return Ok(result),
    };
    let element = shard.records.borrow().element_at(found_list.list, end);
    if element.length <= buffer.len() {
        shard.records.borrow().copy(element, buffer);
        shard.records.borrow_mut().pop(&mut found_list.list, end);
        save(shard, key, found_list, now)?;
    }
    Ok(ListResult::Length(element.length))
}

/// Writes a list's header back to its entry, and deletes the key if the list is empty.
fn save(
    shard: &mut Shard,
    key: &SharedKey,
    FoundList { entry, value, list }: FoundList,
    now: Now,
) -> Result<(), Error> {
    write::overwrite(shard, key, entry, value, &list.encoded());
    if list.length == 0 { write::remove(shard, key, now) } else { Ok(()) }
}
