//! The medians as bars, in SVG.

use crate::contenders::Program;
use crate::probe::State;
use crate::report::Line;

const LEFT: f64 = 230.0;
const LONGEST: f64 = 420.0;
const BAR: f64 = 8.0;

/// Each row has its own scale. A line has a dark bar for near, and a pale one for far.
pub fn draw(lines: &[Line]) -> String {
    let (mut marks, mut y) = (String::new(), 24.0);
    for row in lines.chunk_by(|a, b| a.row == b.row) {
        let medians = |line: &Line| State::ALL.map(|state| line.quantile(state, 0.5));
        let top = row.iter().flat_map(medians).flatten().fold(0.0, f64::max);
        y += 22.0;
        let (name, description) = (row[0].row.name(), row[0].row.description());
        marks += &format!("<text x='10' y='{y}' font-weight='bold'>{name}: {description}</text>\n");
        y += 6.0;
        for line in row {
            let colour =
                if line.contender.program() == Program::Tidemark { "#1667b8" } else { "#555" };
            marks += &format!("<text x='20' y='{}'>{}</text>", y + 12.0, line.contender.label());
            for (median, opacity) in medians(line).into_iter().zip([1.0, 0.4]) {
                marks += &format!(
                    "<rect x='{LEFT}' y='{y}' width='{:.0}' height='{BAR}' fill='{colour}' opacity='{opacity}'/>",
                    median.map_or(0.0, |median| LONGEST * median / top)
                );
                y += BAR;
            }
            marks.push('\n');
            y += 4.0;
        }
    }
    let (width, height) = (LEFT + LONGEST + 10.0, y + 6.0);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
         font-family='sans-serif' font-size='13'>\n<rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='18'>Medians: near is dark, and far pale. Longer is better, except in latency.</text>\n\
         {marks}</svg>\n"
    )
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
        let bars = chart.split("<rect x=").skip(1);
        let widths: Vec<_> = bars.map(|bar| bar.split('\'').nth(5).unwrap()).collect();
        assert_eq!(widths, ["210", "420", "105", "0"]);
    }
}
