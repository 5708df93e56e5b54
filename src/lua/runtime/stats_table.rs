//! Collects the result of `stats()` in Rust before its Lua table is created.
//!
//! Creating a table can run a finalizer that uses the cache, which would change the statistics while they are
//! being read. The copy has a fixed size, so it needs no destructor and a Lua error cannot leak it.

use super::stack::Stack;

/// The number of different names that a [`StatsTable`] can hold. It must cover every field of `stats()`, because
/// further names are ignored.
const MAX_STATS: usize = 24;

/// Pairs of a name and a total, followed by the unused elements.
#[derive(Default)]
pub struct StatsTable([Option<(&'static str, f64)>; MAX_STATS]);

impl StatsTable {
    /// Adds `amount` to the total for `name`, which starts at zero.
    pub fn add(&mut self, name: &'static str, amount: f64) {
        for element in &mut self.0 {
            let (known_name, total) = element.get_or_insert((name, 0.0));
            if *known_name == name {
                *total += amount;
                return;
            }
        }
    }

    /// Pushes a table that maps each name to its total. May raise.
    pub fn push(&self, lua: Stack) {
        let table = lua.push_table(0);
        for &(name, total) in self.0.iter().flatten() {
            lua.push_string(name.as_bytes());
            lua.push_number(total);
            lua.raw_set(table);
        }
    }
}
