//! Draws the hit ratio of each policy against the capacity, as SVG.
//!
//! The plot has a fixed size and only lines and labels, so it is written as text, with no library. The capacity is
//! on a logarithmic scale. The width of a label is estimated, because no font is at hand.

use super::simulation::{COLUMN_COUNT, POLICY_COUNT, Results, column_name};

/// The width of the image. All lengths are in pixels.
const WIDTH: f64 = 640.0;
/// The height of the image.
const HEIGHT: f64 = 380.0;
/// The left edge of the plot area, which leaves room for the labels of the vertical axis.
const LEFT: f64 = 64.0;
/// The right edge of the plot area, which leaves room for the legend.
const RIGHT: f64 = WIDTH - 120.0;
/// The top edge of the plot area, which leaves room for the title.
const TOP: f64 = 44.0;
/// The bottom edge of the plot area, which leaves room for the labels of the horizontal axis.
const BOTTOM: f64 = HEIGHT - 52.0;
/// The colour of each column of the results. They are from Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; COLUMN_COUNT] = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#555555"];

/// Returns a `<text>` element, with its content escaped.
fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words: String = words.chars().filter(|character| !character.is_control()).collect();
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

/// Returns a `<polyline>` element through the points.
fn line(points: &[(f64, f64)], style: &str) -> String {
    let points: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!("<polyline points='{}' fill='none' {style}/>\n", points.join(" "))
}

/// Returns the lowest grid line, the step between lines, both in percent, and the number of steps.
fn grid(results: &Results) -> (f64, f64, u32) {
    let ratios = || results.rows.iter().flat_map(|row| row.hits).map(|hits| results.percent(hits));
    let least = ratios().fold(100.0, f64::min);
    let most = ratios().fold(0.0, f64::max);
    let step = [1.0, 2.0, 5.0, 10.0].into_iter().find(|step| most - least <= 8.0 * step).unwrap_or(20.0);
    let low = ((least / step).floor() * step).min(100.0 - step);
    (low, step, (((most - low) / step).ceil() as u32).max(1))
}

/// Returns the plot as an SVG document.
pub fn svg(results: &Results, title: &str) -> String {
    let (low, step, steps) = grid(results);
    let y_of = |percent: f64| BOTTOM - (BOTTOM - TOP) * (percent - low) / (step * f64::from(steps));
    let logarithms: Vec<f64> = results.rows.iter().map(|row| (row.capacity as f64).ln()).collect();
    let first = logarithms[0];
    let span = logarithms[logarithms.len() - 1] - first;
    let share = |log: &f64| if span > 0.0 { (log - first) / span } else { 0.5 };
    let xs: Vec<f64> = logarithms.iter().map(|log| LEFT + (RIGHT - LEFT) * share(log)).collect();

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
    // A label that would overlap the previous one is left out.
    let mut previous_label_end = f64::MIN;
    for (row, &x) in results.rows.iter().zip(&xs) {
        let label = results.label(row);
        let half_width = 4.5 * label.len() as f64;
        if x - half_width >= previous_label_end {
            svg += &text(x, BOTTOM + 20.0, "middle", &label);
            previous_label_end = x + half_width;
        }
    }

    // The columns are drawn in reverse, so that plain LRU is drawn on top.
    for (column, colour) in COLOURS.into_iter().enumerate().rev() {
        let dashes = if column == POLICY_COUNT { " stroke-dasharray='5 4'" } else { "" };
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
