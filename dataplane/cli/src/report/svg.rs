//! Writes SVG, for the report and for the benchmarks' charts. Each shape takes its looks from CSS
//! classes, and all text is escaped.

use maud::{Markup, PreEscaped, html};

/// A place, or a size, as x and y.
pub type Pair = (f64, f64);

/// A picture being drawn, from the back to the front.
#[derive(Default)]
pub struct Svg(String);

/// A length to a tenth of a pixel.
fn pixels(length: f64) -> f64 {
    (length * 10.0).round() / 10.0
}

fn tooltip(tip: Option<&str>) -> Markup {
    html! { @if let Some(tip) = tip { title { (tip) } } }
}

impl Svg {
    fn add(&mut self, shape: Markup) {
        self.0 += &shape.into_string();
    }

    /// Text on a baseline.
    pub fn text(&mut self, class: &str, (x, y): Pair, text: &str) {
        self.add(html! { text class=(class) x=(pixels(x)) y=(pixels(y)) { (text) } });
    }

    /// A rectangle from its top left corner, with a `tip` that shows under the pointer.
    pub fn rect(&mut self, class: &str, (x, y): Pair, size: Pair, tip: Option<&str>) {
        let [x, y, width, height] = [x, y, size.0, size.1].map(pixels);
        self.add(html! { rect class=(class) x=(x) y=(y) width=(width) height=(height) { (tooltip(tip)) } });
    }

    /// A small circle.
    pub fn dot(&mut self, class: &str, (x, y): Pair, tip: Option<&str>) {
        self.add(
            html! { circle class=(class) cx=(pixels(x)) cy=(pixels(y)) r="4" { (tooltip(tip)) } },
        );
    }

    /// A line through `points`.
    pub fn line(&mut self, class: &str, points: impl IntoIterator<Item = Pair>) {
        let steps = points.into_iter().map(|(x, y)| format!("{} {}", pixels(x), pixels(y)));
        // The last step makes a lone point show as a dot.
        let path = format!("M{}h0", Vec::from_iter(steps).join("L"));
        self.add(html! { path class=(class) d=(path) {} });
    }

    /// The picture, as part of a page or, with a `style` of its own, as a file.
    pub fn finish(self, label: &str, (width, height): Pair, style: Option<&'static str>) -> Markup {
        html! {
            svg xmlns=[style.and(Some("http://www.w3.org/2000/svg"))] width=[style.and(Some(width))]
                viewBox={ "0 0 " (width) " " (height) } role="img" aria-label=(label) {
                @if let Some(css) = style { style { (PreEscaped(css)) } }
                (PreEscaped(self.0))
            }
        }
    }
}
