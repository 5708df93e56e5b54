//! The results as an SVG plot of hit ratio against capacity.

use crate::replay::{COLUMNS, POLICIES, Results, column_name};

const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 380.0;
const LEFT: f64 = 64.0;
const RIGHT: f64 = WIDTH - 120.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = HEIGHT - 52.0;
/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; COLUMNS] = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#555555"];

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words: String = words.chars().filter(|character| !character.is_control()).collect();
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

fn line(points: &[(f64, f64)], style: &str) -> String {
    let points: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!("<polyline points='{}' fill='none' {style}/>\n", points.join(" "))
}

/// The lowest grid line, the step between lines, and the number of steps, in percent.
fn grid(results: &Results) -> (f64, f64, u32) {
    let ratios = || results.rows.iter().flat_map(|row| row.hits).map(|hits| results.percent(hits));
    let (least, most) = (ratios().fold(100.0, f64::min), ratios().fold(0.0, f64::max));
    let step = [1.0, 2.0, 5.0, 10.0].into_iter().find(|step| most - least <= 8.0 * step).unwrap_or(20.0);
    let low = ((least / step).floor() * step).min(100.0 - step);
    (low, step, (((most - low) / step).ceil() as u32).max(1))
}

pub fn svg(results: &Results, title: &str) -> String {
    let (low, step, steps) = grid(results);
    let y_of = |percent: f64| BOTTOM - (BOTTOM - TOP) * (percent - low) / (step * f64::from(steps));
    let logs: Vec<f64> = results.rows.iter().map(|row| (row.capacity as f64).ln()).collect();
    let (first, span) = (logs[0], logs[logs.len() - 1] - logs[0]);
    let share = |log: &f64| if span > 0.0 { (log - first) / span } else { 0.5 };
    let xs: Vec<f64> = logs.iter().map(|log| LEFT + (RIGHT - LEFT) * share(log)).collect();

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{HEIGHT}' viewBox='0 0 {WIDTH} {HEIGHT}' \
         font-family='sans-serif' font-size='13'>\n<rect width='100%' height='100%' fill='white'/>\n"
    );
    svg += &format!("<g font-weight='bold'>{}</g>\n", text(LEFT, 24.0, "start", title));
    let unit = if results.is_in_bytes { "bytes" } else { "entries" };
    svg += &text((LEFT + RIGHT) / 2.0, HEIGHT - 10.0, "middle", &format!("capacity, in {unit} (log scale)"));
    svg += &format!(
        "<g transform='rotate(-90)'>{}</g>\n",
        text(-(TOP + BOTTOM) / 2.0, 18.0, "middle", "hit ratio")
    );
    for percent in (0..=steps).map(|line| low + step * f64::from(line)) {
        svg += &line(&[(LEFT, y_of(percent)), (RIGHT, y_of(percent))], "stroke='#dddddd'");
        svg += &text(LEFT - 8.0, y_of(percent) + 4.0, "end", &format!("{percent}%"));
    }
    let mut free_from = f64::MIN;
    for (row, &x) in results.rows.iter().zip(&xs) {
        let label = results.label(row);
        let half_width = 4.5 * label.len() as f64;
        if x - half_width >= free_from {
            svg += &text(x, BOTTOM + 20.0, "middle", &label);
            free_from = x + half_width;
        }
    }

    // Backwards, so that plain LRU is drawn on top.
    for (column, colour) in COLOURS.into_iter().enumerate().rev() {
        let dashes = if column == POLICIES { " stroke-dasharray='5 4'" } else { "" };
        let style = format!("stroke='{colour}' stroke-width='2'{dashes}");
        let ys = results.rows.iter().map(|row| y_of(results.percent(row.hits[column])));
        let points: Vec<(f64, f64)> = xs.iter().copied().zip(ys).collect();
        svg += &line(&points, &style);
        for (x, y) in points {
            svg += &format!("<circle cx='{x:.1}' cy='{y:.1}' r='2.5' fill='{colour}'/>\n");
        }
        let y = TOP + 8.0 + 22.0 * column as f64;
        svg += &line(&[(RIGHT + 20.0, y), (RIGHT + 44.0, y)], &style);
        svg += &text(RIGHT + 50.0, y + 4.0, "start", column_name(column));
    }
    svg + "</svg>\n"
}
