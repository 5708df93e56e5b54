//! The results as text.

use crate::replay::{COLUMNS, POLICIES, Results, column_name};

/// The policy with the most hits; of equals, the first and simplest.
fn best(hits: impl Fn(usize) -> u64) -> usize {
    (0..POLICIES).rev().max_by_key(|&column| hits(column)).unwrap_or_default()
}

fn columns(cell: impl Fn(usize) -> String) -> String {
    (0..COLUMNS).map(cell).collect()
}

pub fn table(results: &Results) -> String {
    let mut text = format!("{} requests, {} distinct keys\n\n", results.requests, results.distinct);
    text += &format!("{:>10}{}  best\n", "capacity", columns(|column| format!("{:>9}", column_name(column))));
    for row in &results.rows {
        let ratios = columns(|column| format!("{:>8.2}%", results.percent(row.hits[column])));
        text += &format!("{:>10}{ratios}  {}\n", row.capacity, column_name(best(|column| row.hits[column])));
    }

    let total = |column: usize| results.rows.iter().map(|row| row.hits[column]).sum();
    let mean = |column| results.percent(total(column)) / results.rows.len() as f64;
    let winner = best(total);
    text += &format!("\nBest policy: {} (mean hit ratio {:.2}%", column_name(winner), mean(winner));
    if winner != 0 {
        text += &format!("; {} has {:.2}%", column_name(0), mean(0));
    }
    text + ")\n"
}

pub fn csv(results: &Results) -> String {
    let mut text = format!("capacity,requests{}\n", columns(|column| format!(",{}", column_name(column))));
    for row in &results.rows {
        let hits = columns(|column| format!(",{}", row.hits[column]));
        text += &format!("{},{}{hits}\n", row.capacity, results.requests);
    }
    text
}
