//! A line chart.

use maud::{Markup, html};

use super::svg::Svg;

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 220.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 26.0;
/// The colours that the page's style defines.
const COLOURS: usize = 8;
/// Values that span more than this ratio cannot be read on a linear axis.
const WIDE: f64 = 100.0;
const MOST_DECADES: i32 = 9;
/// The most points of a line that tell their value under the pointer.
const MOST_TIPS: usize = 120;

/// A line's label and its points.
pub struct Line {
    pub label: String,
    /// The same for a run or a flow in every chart.
    pub colour: usize,
    pub points: Vec<(f64, f64)>,
}

/// Writes a value on an axis.
pub type Format = fn(f64) -> String;

/// How heights are spaced.
#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    Linear,
    /// Logarithmic where the values lie far apart.
    Fitted,
}

/// A chart's two axes.
pub struct Axes {
    pub x: Format,
    pub y: Format,
    pub scale: Scale,
    /// The chart is shaded up to here.
    pub warmup: f64,
}

/// The class of the colour with this number.
pub fn colour_class(colour: usize) -> String {
    format!("c{}", colour % COLOURS)
}

/// The round values from zero that cover `most` in at most five steps.
fn ticks(most: f64) -> Vec<f64> {
    let power = 10f64.powf((most / 5.0).log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|step| step * power);
    let step = steps.find(|step| step * 5.0 >= most).unwrap_or(power * 10.0);
    (0..=(most / step).ceil().clamp(1.0, 6.0) as u32).map(|index| f64::from(index) * step).collect()
}

/// At most two points for each pixel: the lowest and the highest, so that no spike is lost.
fn thin(points: &[(f64, f64)]) -> Vec<(f64, f64)> {
    let groups = points.chunks(points.len().div_ceil(WIDTH as usize).max(1));
    let extremes = groups.flat_map(|group| {
        let by_height = |a: &&(f64, f64), b: &&(f64, f64)| a.1.total_cmp(&b.1);
        let mut pair = [group.iter().min_by(by_height), group.iter().max_by(by_height)]
            .map(|point| point.copied().unwrap_or_default());
        pair.sort_by(|a, b| a.0.total_cmp(&b.0));
        pair
    });
    let mut points: Vec<_> = extremes.collect();
    points.dedup();
    points
}

/// The powers of ten around `least..=most`.
fn decades(least: f64, most: f64) -> Vec<f64> {
    let (first, last) = (least.log10().floor() as i32, most.log10().ceil() as i32);
    (first.max(last.saturating_sub(MOST_DECADES))..=last).map(|power| 10f64.powi(power)).collect()
}

/// `5.00 ms` as `5 ms`: a tick is exact.
fn round_label(label: &str) -> String {
    let end = label.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(label.len());
    let (digits, unit) = label.split_at(end);
    digits.parse().map_or(label.to_owned(), |number: f64| format!("{number}{unit}"))
}

/// Where values lie in the picture.
struct Grid {
    columns: Vec<f64>,
    rows: Vec<f64>,
}

impl Grid {
    /// The grid for `lines`, unless every value is zero.
    fn around(lines: &[Line], scale: Scale) -> Option<Grid> {
        let points = || lines.iter().flat_map(|line| &line.points);
        let heights = || points().map(|point| point.1).filter(|height| *height > 0.0);
        let widest = points().map(|point| point.0).reduce(f64::max).filter(|most| *most > 0.0)?;
        let (lowest, highest) = (heights().reduce(f64::min)?, heights().reduce(f64::max)?);
        let is_wide = scale == Scale::Fitted && highest > WIDE * lowest;
        let rows = if is_wide { decades(lowest, highest) } else { ticks(highest) };
        Some(Grid { columns: ticks(widest), rows })
    }

    fn x(&self, value: f64) -> f64 {
        LEFT + value / self.columns[self.columns.len() - 1] * (RIGHT - LEFT)
    }

    fn y(&self, value: f64) -> f64 {
        let share = match (self.rows[0], self.rows[self.rows.len() - 1]) {
            (0.0, top) => value / top,
            (bottom, top) => (value / bottom).max(1.0).ln() / (top / bottom).ln(),
        };
        BOTTOM - share * (BOTTOM - TOP)
    }

    fn draw(&self, svg: &mut Svg, axes: &Axes) {
        if axes.warmup > 0.0 {
            let size = (self.x(axes.warmup).min(RIGHT) - LEFT, BOTTOM - TOP);
            svg.rect("warmup", (LEFT, TOP), size, Some("warm-up"));
        }
        for &row in &self.rows {
            let y = self.y(row);
            svg.line("grid", [(LEFT, y), (RIGHT, y)]);
            svg.text("end", (LEFT - 8.0, y + 4.0), &round_label(&(axes.y)(row)));
        }
        for &column in &self.columns {
            svg.text("middle", (self.x(column), HEIGHT - 8.0), &(axes.x)(column));
        }
    }

    fn draw_line(&self, svg: &mut Svg, line: &Line, axes: &Axes) {
        let (colour, points) = (colour_class(line.colour), thin(&line.points));
        let place = |&(x, y): &(f64, f64)| (self.x(x), self.y(y));
        svg.line(&format!("line {colour}"), points.iter().map(place));
        for point in points.iter().step_by(points.len().div_ceil(MOST_TIPS)) {
            let tip = format!("{}: {} at {}", line.label, (axes.y)(point.1), (axes.x)(point.0));
            svg.dot(&colour, place(point), Some(&tip));
        }
    }
}

/// The chart, or nothing if every value is zero.
pub fn figure(title: &str, lines: &[Line], axes: &Axes) -> Markup {
    let Some(grid) = Grid::around(lines, axes.scale) else { return Markup::default() };
    let (mut svg, drawn) = (Svg::default(), || lines.iter().filter(|line| !line.points.is_empty()));
    grid.draw(&mut svg, axes);
    drawn().for_each(|line| grid.draw_line(&mut svg, line, axes));
    html! {
        figure {
            h3 { (title) }
            (svg.finish(title, (WIDTH, HEIGHT), None))
            figcaption {
                @for line in drawn() { span { i class=(colour_class(line.colour)) {} (line.label) } " " }
            }
        }
        "\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_cover_the_data() {
        assert_eq!(ticks(870.0), [0.0, 200.0, 400.0, 600.0, 800.0, 1000.0]);
        assert_eq!(ticks(3.0), [0.0, 1.0, 2.0, 3.0]);
        assert_eq!(decades(7.0, 1200.0), [1.0, 10.0, 100.0, 1000.0, 10000.0]);
        assert_eq!(["5.00 ms", "1.50M", "100"].map(round_label), ["5 ms", "1.5M", "100"]);
    }

    #[test]
    fn thinning_keeps_a_spike() {
        let points: Vec<_> =
            (0..100_000).map(|x| (f64::from(x), f64::from(u8::from(x == 777)))).collect();
        let thinned = thin(&points);
        assert!(thinned.len() <= 2 * WIDTH as usize && thinned.contains(&(777.0, 1.0)));
    }
}
