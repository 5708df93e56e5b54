//! Numbers by name, gathered before their table is made: making it can run a finalizer that changes them.

use super::stack::Stack;

#[derive(Default)]
pub struct StatsTable([Option<(&'static str, f64)>; 24]);

impl StatsTable {
    pub fn add(&mut self, name: &'static str, figure: f64) {
        if let Some(place) = self.0.iter_mut().find(|place| place.is_none_or(|(known, _)| known == name)) {
            place.get_or_insert((name, 0.0)).1 += figure;
        }
    }

    /// May raise.
    pub fn push(&self, lua: Stack) {
        let table = lua.push_table(0);
        for &(name, figure) in self.0.iter().flatten() {
            lua.push_string(name.as_bytes());
            lua.push_number(figure);
            lua.raw_set(table);
        }
    }
}
