//! Formats the results as a table for people, or as CSV for programs.
//!
//! The table also recommends a policy: the one with the most hits over all the capacities. Scripts depend on the
//! CSV, so its columns never move.

use super::simulation::{COLUMN_COUNT, POLICY_COUNT, Results, column_name};

/// The order of the columns in the CSV. Existing columns keep their positions, so a new policy goes last.
/// The numbers are columns of the results, where `POLICY_COUNT` is the optimum.
const CSV_ORDER: [usize; COLUMN_COUNT] = [0, 1, 2, 3, POLICY_COUNT, 4];

/// Returns the policy with the most hits, unless none has any. A tie goes to the first, which is the simplest.
fn best(hits: impl Fn(usize) -> u64) -> Option<usize> {
    (0..POLICY_COUNT).rev().max_by_key(|&column| hits(column)).filter(|&column| hits(column) > 0)
}

/// Joins the text of each column into one line.
fn columns(cell: impl Fn(usize) -> String) -> String {
    (0..COLUMN_COUNT).map(cell).collect()
}

/// Returns the table of hit ratios. If the log may have been misread, no policy is recommended.
pub fn table(results: &Results, is_suspect: bool) -> String {
    let mut text = format!("{} requests, {} distinct keys\n\n", results.requests, results.distinct_keys);
    if results.requests == results.distinct_keys {
        return text + "No key repeats, so no cache could hit. Is the key the right one?\n";
    }
    text += &format!("{:>10}{}  best\n", "capacity", columns(|column| format!("{:>9}", column_name(column))));
    for row in &results.rows {
        let ratios = columns(|column| format!("{:>8.2}%", results.percent(row.hits[column])));
        text += &format!(
            "{:>10}{ratios}  {}\n",
            results.label(row),
            best(|column| row.hits[column]).filter(|_| !is_suspect).map_or("-", column_name)
        );
    }
    if results.is_in_bytes {
        text += "\nCapacities are bytes, and \"optimal\" is only a bound that no policy can pass.\n";
    }
    if is_suspect {
        return text + "\nNo policy is recommended, since the log may have been misread.\n";
    }

    let total = |column: usize| results.rows.iter().map(|row| row.hits[column]).sum();
    let mean = |column| results.percent(total(column)) / results.rows.len() as f64;
    let Some(winner) = best(total) else { return text + "\nNo policy has a hit at these capacities.\n" };
    text += &format!("\nBest policy: {} (mean hit ratio {:.2}%", column_name(winner), mean(winner));
    if winner != 0 {
        text += &format!("; {} has {:.2}%", column_name(0), mean(0));
    }
    text + ")\n"
}

/// Returns the hit counts as CSV, with a header and a row for each capacity.
pub fn csv(results: &Results) -> String {
    let mut text = format!("capacity,requests,{}\n", CSV_ORDER.map(column_name).join(","));
    for row in &results.rows {
        let hits = CSV_ORDER.map(|column| row.hits[column].to_string()).join(",");
        text += &format!("{},{},{hits}\n", row.capacity, results.requests);
    }
    text
}
