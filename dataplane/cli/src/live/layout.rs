//! Fits the dashboard's rows to a terminal. The pictures give way first, so that no figure is cut.

/// The width of a picture where there is room.
pub const PICTURE_WIDTH: usize = 30;
const LABEL_WIDTH: usize = 12;
/// The space between a picture and its figures.
const GAP: &str = "  ";
/// The highest leaves a gap below the row above.
const LEVELS: [char; 8] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇'];

/// A colour or a weight, as its SGR parameter.
#[derive(Clone, Copy)]
pub enum Ink {
    Bold = 1,
    Faint = 2,
    Trouble = 31,
    Work = 32,
    Delay = 33,
    Marks = 35,
    Traffic = 36,
}

/// What a row shows between its label and its figures.
pub enum Picture {
    /// A share of the width.
    Bar(f64),
    /// The latest values that fit, scaled to their own peak.
    Trend(Vec<f64>),
    /// Shares, side by side. Where they do not fit, a character shows the highest of several.
    Levels(Vec<f64>),
}

/// One line of the dashboard.
pub struct Row {
    pub label: String,
    pub ink: Ink,
    pub picture: Picture,
    pub figures: String,
}

/// How lines are drawn on one terminal.
#[derive(Clone, Copy)]
pub struct Layout {
    pub columns: usize,
    pub has_colour: bool,
    /// The columns to leave for the figures.
    pub figures_width: usize,
    /// The intervals in the whole run, which may be infinite. A short run's trends fill their width.
    pub intervals: f64,
}

impl Layout {
    /// `title` in bold, on as many lines as it needs.
    pub fn title(&self, title: &str) -> String {
        self.wrap("", " ", title.split(' ').map(|word| (Ink::Bold, word.to_owned())))
    }

    /// `phrases` after `label`, with commas, on as many lines as they need.
    pub fn list(&self, label: &str, phrases: impl Iterator<Item = (Ink, String)>) -> String {
        self.wrap(&format!("{label:<LABEL_WIDTH$}"), ", ", phrases)
    }

    /// The line for `row`.
    pub fn row(&self, Row { label, ink, picture, figures }: &Row) -> String {
        let room = |figures| self.columns.saturating_sub(LABEL_WIDTH + GAP.len() + figures);
        let width = room(self.figures_width).min(PICTURE_WIDTH);
        if width == 0 {
            return format!("{label:<LABEL_WIDTH$}{figures}\n");
        }
        let marks = match picture {
            Picture::Bar(share) => "━".repeat((share.min(1.0) * width as f64).round() as usize),
            Picture::Trend(values) => self.trend(values, width),
            Picture::Levels(shares) => {
                let per_mark = shares.len().div_ceil(room(figures.len()).max(1)).max(1);
                shares.chunks(per_mark).map(|shares| level(peak(shares))).collect()
            }
        };
        let rest = "·".repeat(width.saturating_sub(marks.chars().count()));
        let (marks, rest) = (self.paint(*ink, &marks), self.paint(Ink::Faint, &rest));
        format!("{label:<LABEL_WIDTH$}{marks}{rest}{GAP}{figures}\n")
    }

    fn trend(&self, values: &[f64], width: usize) -> String {
        let stretch = ((width as f64 / self.intervals.ceil()) as usize).clamp(1, width);
        let shown = &values[values.len().saturating_sub(width / stretch)..];
        let peak = peak(shown).max(f64::MIN_POSITIVE);
        shown.iter().flat_map(|value| std::iter::repeat_n(level(value / peak), stretch)).collect()
    }

    /// Joins `parts` with `separator`, which ends in a space. A part that does not fit begins a new
    /// line, indented as far as `lead` is long.
    fn wrap(
        &self,
        lead: &str,
        separator: &str,
        parts: impl Iterator<Item = (Ink, String)>,
    ) -> String {
        let (mut text, mut used) = (String::new(), 0);
        let line_end = separator.trim_end();
        for (ink, part) in parts {
            let len = part.chars().count();
            if text.is_empty() {
                (text, used) = (lead.to_owned(), lead.len());
            } else if used + separator.len() + len + line_end.len() <= self.columns {
                text += separator;
                used += separator.len();
            } else {
                text += &format!("{line_end}\n{}", " ".repeat(lead.len()));
                used = lead.len();
            }
            text += &self.paint(ink, &part);
            used += len;
        }
        if text.is_empty() { text } else { text + "\n" }
    }

    fn paint(&self, ink: Ink, text: &str) -> String {
        if self.has_colour { format!("\x1b[{}m{text}\x1b[m", ink as u8) } else { text.to_owned() }
    }
}

/// The highest of `values`, or 0.
pub fn peak(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

/// Nothing is a blank, so that the least of something stands out.
fn level(share: f64) -> char {
    LEVELS[((share * 7.0).ceil() as usize).min(7)]
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONGEST: &str = "1.25M resent/s, 1.25M RTO/s, 1.25M TLP/s";

    fn layout(columns: usize) -> Layout {
        Layout { columns, has_colour: false, figures_width: LONGEST.len(), intervals: 100.0 }
    }

    fn row(picture: Picture) -> Row {
        Row { label: "recovery".into(), ink: Ink::Trouble, picture, figures: LONGEST.into() }
    }

    #[test]
    fn pictures_shrink_so_that_the_longest_figures_fit() {
        let rising = Vec::from_iter((0..30).map(|it| f64::from(it / 29)));
        let trend = row(Picture::Trend(rising));
        assert_eq!(layout(60).row(&trend), format!("recovery         ▇  {LONGEST}\n"));
        assert_eq!(layout(200).row(&trend), format!("recovery{:33}▇  {LONGEST}\n", ""));
        for row in [trend, row(Picture::Bar(0.5)), row(Picture::Levels(vec![0.5; 128]))] {
            for columns in 0..200 {
                let line = layout(columns).row(&row);
                assert!(line.trim_end().chars().count() <= columns.max(52), "{columns}: {line}");
            }
        }
    }

    #[test]
    fn totals_wrap_between_phrases() {
        let phrases = ["123,456,789,012 completed", "1,234,567,890 failed", "1,234 cut off"];
        assert_eq!(
            layout(60).list("in all", phrases.map(|it| (Ink::Work, it.to_owned())).into_iter()),
            "in all      123,456,789,012 completed, 1,234,567,890 failed,\n            1,234 cut off\n"
        );
    }
}
