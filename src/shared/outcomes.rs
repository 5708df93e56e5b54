//! What recent loads gave and did not store, for those who wait in other workers. The oldest make way.

use super::codec::{Encoded, Reader};
use crate::Error;
use crate::storage::heap::{Heap, Rows};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Value,
    Nothing,
    Failure,
    /// A value that cannot be passed on.
    Untold,
}

/// A load's id, and a second hash of its key, since loads know a key only by one.
pub type Label = [u64; 2];

const ALL: [Outcome; 4] = [Outcome::Value, Outcome::Nothing, Outcome::Failure, Outcome::Untold];
/// Each is a label, an outcome, a length and that many bytes.
const HEADER: usize = size_of::<Label>() + 1 + size_of::<u32>();

pub struct Outcomes(Rows<u8>);

fn next<'a>(reader: &mut Reader<'a>) -> Option<(Label, Outcome, &'a [u8])> {
    let label = [reader.array()?, reader.array()?].map(u64::from_le_bytes);
    let ([outcome], length) = (reader.array()?, u32::from_le_bytes(reader.array()?));
    Some((label, ALL[usize::from(outcome)], reader.0.split_off(..length as usize)?))
}

impl Outcomes {
    pub fn new(bytes: usize, heap: Heap) -> Result<Self, Error> {
        let mut rows = heap.rows();
        rows.try_reserve_exact(bytes)?;
        Ok(Self(rows))
    }

    pub fn post(&mut self, label: Label, mut outcome: Outcome, mut content: Encoded) {
        let room = self.0.capacity() - HEADER;
        if content.length() > room && outcome == Outcome::Failure {
            content.body = &content.body[..room - content.head.length()];
        } else if content.length() > room {
            (outcome, content) = (Outcome::Untold, Encoded::default());
        }
        let mut kept = Reader(&self.0);
        while kept.0.len() + content.length() > room && next(&mut kept).is_some() {}
        let dropped = self.0.len() - kept.0.len();
        self.0.drain(..dropped);

        let ([id, hash], length) = (label.map(u64::to_le_bytes), (content.length() as u32).to_le_bytes());
        let head = &content.head.padded()[..content.head.length()];
        for part in [&id[..], &hash, &[outcome as u8], &length, head, content.body] {
            self.0.extend_from_slice(part);
        }
    }

    pub fn find(&self, label: Label) -> Option<(Outcome, &[u8])> {
        let mut reader = Reader(&self.0);
        std::iter::from_fn(|| next(&mut reader))
            .find(|posted| posted.0 == label)
            .map(|(_, outcome, bytes)| (outcome, bytes))
    }
}
