//! Requests/s against connections, as SVG.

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
    let (mut line, mut marks) = (String::new(), String::new());
    for (index, (connections, rate)) in points.iter().enumerate() {
        let (x, y) = (LEFT + STEP * index as f64, BOTTOM - HEIGHT * rate / top);
        line += &format!("{x},{y:.0} ");
        marks += &format!(
            "<circle cx='{x}' cy='{y:.0}' r='4' fill='#1667b8'/><text x='{x}' y='{:.0}'>{rate:.2}</text>\
             <text x='{x}' y='{}'>{}</text>\n",
            y - 10.0,
            BOTTOM + 20.0,
            short(*connections)
        );
    }
    let middle = width / 2.0;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} 300' width='{width}' font-family='sans-serif' \
         font-size='13' text-anchor='middle'>\n<rect width='100%' height='100%' fill='white'/>\n\
         <text x='{middle}' y='18' font-weight='bold'>Million HTTP requests a second, one core each side</text>\n\
         <path d='M30 {BOTTOM}H{}' stroke='#888'/><text x='{middle}' y='292'>connections</text>\n\
         <polyline points='{line}' fill='none' stroke='#1667b8' stroke-width='2'/>\n{marks}</svg>\n",
        width - 30.0
    )
}
