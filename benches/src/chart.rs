//! The medians as bars, in SVG.

use tidemark_bench::picture::{Svg, picture};

use crate::contenders::Program;
use crate::probe::State;
use crate::report::Line;

const TOP: f64 = 24.0;
const LEFT: f64 = 230.0;
const LONGEST: f64 = 420.0;
const BAR: f64 = 8.0;
/// The heights of a row's heading, and of a contender's two bars.
const HEADING: f64 = 28.0;
const CONTENDER: f64 = 2.0 * BAR + 4.0;

/// Each row has its own scale. A line has a dark bar for near, and a pale one for far.
pub fn draw(lines: &[Line]) -> String {
    let title = "Medians: near is dark, and far pale. Longer is better, except in latency.";
    let rows = || lines.chunk_by(|a, b| a.row == b.row);
    let height = |row: &[Line]| HEADING + CONTENDER * row.len() as f64;
    let size = (LEFT + LONGEST + 10.0, TOP + rows().map(height).sum::<f64>() + 6.0);
    picture(title, size, |svg| {
        svg.text("", (10.0, 18.0), title);
        rows().fold(TOP, |y, row| {
            draw_row(svg, y, row);
            y + height(row)
        });
    })
}

fn draw_row(svg: &mut Svg, top: f64, row: &[Line]) {
    let medians = |line: &Line| State::ALL.map(|state| line.quantile(state, 0.5));
    let most = row.iter().flat_map(medians).flatten().fold(0.0, f64::max);
    let heading = format!("{}: {}", row[0].row.name(), row[0].row.description());
    svg.text("bold", (10.0, top + HEADING - 6.0), &heading);
    for (index, line) in row.iter().enumerate() {
        let y = top + HEADING + CONTENDER * index as f64;
        let ink = if line.contender.program() == Program::Tidemark { "ours" } else { "theirs" };
        svg.text("", (20.0, y + 12.0), &line.contender.label());
        for (median, (shade, y)) in medians(line).into_iter().zip([("", y), (" pale", y + BAR)]) {
            let length = median.map_or(0.0, |median| LONGEST * median / most);
            svg.rect(&format!("{ink}{shade}"), (LEFT, y), (length, BAR), None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows::Row;

    #[test]
    fn bars_are_scaled_to_the_longest_of_their_row() {
        let mut lines: Vec<_> =
            Row::Latency.contenders().into_iter().map(|one| Line::new(Row::Latency, one)).collect();
        lines[0].windows = vec![(Some(State::Near), 2.0), (Some(State::Far), 4.0)];
        lines[1].windows = vec![(Some(State::Near), 1.0)];
        let chart = draw(&lines);
        let bars = chart.split("<rect ").skip(2);
        let widths: Vec<_> = bars.map(|bar| bar.split('"').nth(7).unwrap()).collect();
        assert_eq!(widths, ["210", "420", "105", "0"]);
    }
}
