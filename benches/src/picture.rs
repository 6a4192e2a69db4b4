//! Charts as files, drawn by the report's SVG writer.

#[path = "../../dataplane/cli/src/report/svg.rs"]
mod svg;

pub use svg::{Pair, Svg};

const STYLE: &str = "svg { font: 13px sans-serif } .paper { fill: white } .bold { font-weight: bold } \
    .middle { text-anchor: middle } .ours { fill: #1667b8 } .theirs { fill: #555 } .pale { opacity: .4 } \
    .axis { stroke: #888 } .line { fill: none; stroke: #1667b8; stroke-width: 2 }";

/// The file for what `draw` puts on white paper of this `size`.
pub fn picture(label: &str, size: Pair, draw: impl FnOnce(&mut Svg)) -> String {
    let mut svg = Svg::default();
    svg.rect("paper", (0.0, 0.0), size, None);
    draw(&mut svg);
    svg.finish(label, size, Some(STYLE)).into_string() + "\n"
}
