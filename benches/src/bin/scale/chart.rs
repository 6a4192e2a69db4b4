//! Requests/s against connections, as SVG.

use tidemark_bench::picture::picture;

const STEP: f64 = 80.0;
const LEFT: f64 = 60.0;
const BOTTOM: f64 = 250.0;
const HEIGHT: f64 = 200.0;

fn short(count: u32) -> String {
    match count {
        1_000_000.. => format!("{}M", count / 1_000_000),
        1000.. => format!("{}k", count / 1000),
        _ => count.to_string(),
    }
}

/// Each point is a power of ten of connections, and millions of requests a second.
pub fn draw(points: &[(u32, f64)]) -> String {
    let top = points.iter().map(|(_, rate)| *rate).fold(0.0, f64::max);
    let width = 2.0 * LEFT + STEP * (points.len() - 1) as f64;
    let place =
        |index: usize| (LEFT + STEP * index as f64, BOTTOM - HEIGHT * points[index].1 / top);
    let title = "Million HTTP requests a second, one core each side";
    picture(title, (width, 300.0), |svg| {
        svg.text("middle bold", (width / 2.0, 18.0), title);
        svg.line("axis", [(30.0, BOTTOM), (width - 30.0, BOTTOM)]);
        svg.text("middle", (width / 2.0, 292.0), "connections");
        svg.line("line", (0..points.len()).map(place));
        for (index, (connections, rate)) in points.iter().enumerate() {
            let (x, y) = place(index);
            svg.dot("ours", (x, y), None);
            svg.text("middle", (x, y - 10.0), &format!("{rate:.2}"));
            svg.text("middle", (x, BOTTOM + 20.0), &short(*connections));
        }
    })
}
