//! A line chart as SVG.

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 250.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 26.0;
/// The colours that the page's style defines.
const COLOURS: usize = 8;

/// A line's label and its points.
pub struct Line {
    pub label: String,
    /// The same for a run or a flow in every chart.
    pub colour: usize,
    pub points: Vec<(f64, f64)>,
}

/// Writes a value on an axis.
pub type Format = fn(f64) -> String;

/// `text`, made safe for an element or a quoted attribute.
pub fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (plain, entity)| text.replace(*plain, entity))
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

/// The chart, or nothing if every value is zero.
pub fn figure(title: &str, lines: &[Line], (x_format, y_format): (Format, Format)) -> String {
    let points = || lines.iter().flat_map(|line| &line.points);
    let (widest, highest) =
        points().fold((0f64, 0f64), |most, point| (most.0.max(point.0), most.1.max(point.1)));
    if widest <= 0.0 || highest <= 0.0 {
        return String::new();
    }
    let (columns, rows) = (ticks(widest), ticks(highest));
    let x = |value: f64| LEFT + value / columns[columns.len() - 1] * (RIGHT - LEFT);
    let y = |value: f64| BOTTOM - value / rows[rows.len() - 1] * (BOTTOM - TOP);
    let mut svg = format!(
        "<figure><h2>{title}</h2><svg viewBox='0 0 {WIDTH} {HEIGHT}' role='img' aria-label='{title}'>"
    );
    for &row in &rows {
        let (y, label, left) = (y(row), y_format(row), LEFT - 8.0);
        svg += &format!("<path class='grid' d='M{LEFT} {y:.1}H{RIGHT}'/>");
        svg += &format!("<text x='{left}' y='{y:.1}' dy='4' text-anchor='end'>{label}</text>");
    }
    for &column in &columns {
        let (x, label, below) = (x(column), x_format(column), HEIGHT - 8.0);
        svg += &format!("<text x='{x:.1}' y='{below}' text-anchor='middle'>{label}</text>");
    }
    let mut legend = String::new();
    for line in lines.iter().filter(|line| !line.points.is_empty()) {
        let (label, colour) = (escape(&line.label), line.colour % COLOURS);
        let path: Vec<_> = thin(&line.points)
            .iter()
            .map(|point| format!("{:.1} {:.1}", x(point.0), y(point.1)))
            .collect();
        // The last step makes a lone point show as a dot.
        svg += &format!(
            "<path class='line c{colour}' d='M{}h0'><title>{label}</title></path>",
            path.join("L")
        );
        legend += &format!("<span><i class='c{colour}'></i>{label}</span> ");
    }
    format!("{svg}</svg><figcaption>{legend}</figcaption></figure>\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_cover_the_data() {
        assert_eq!(ticks(870.0), [0.0, 200.0, 400.0, 600.0, 800.0, 1000.0]);
        assert_eq!(ticks(3.0), [0.0, 1.0, 2.0, 3.0]);
    }

    #[test]
    fn thinning_keeps_a_spike() {
        let points: Vec<_> =
            (0..100_000).map(|x| (f64::from(x), f64::from(u8::from(x == 777)))).collect();
        let thinned = thin(&points);
        assert!(thinned.len() <= 2 * WIDTH as usize && thinned.contains(&(777.0, 1.0)));
    }
}
