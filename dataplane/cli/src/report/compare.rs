//! How each run differs from the first, and whether that is within the limits.

use serde::Serialize;

use super::chart::Format;
use super::figures::Figures;
use super::run::Run;
use crate::output::printable;
use crate::results::document::Heading;
use crate::results::units::{bits, count, percent, time};

/// The most by which a figure may worsen, as a share of the baseline's.
#[derive(Clone, Copy)]
pub struct Limits {
    pub work: Option<f64>,
    pub latency: Option<f64>,
}

/// Which way a figure worsens, and which limit holds it.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Throughput,
    Errors,
    Latency,
    /// Shown, but too noisy to judge, or not good or bad in itself.
    Unjudged,
}

/// A name in the JSON, the figure, how it is written, and its kind.
type Quantity = (&'static str, fn(&Figures) -> Option<f64>, Format, Kind);

const QUANTITIES: [Quantity; 8] = [
    ("rate", |it| it.rate, per_second, Kind::Throughput),
    ("goodput", |it| it.goodput, bits, Kind::Throughput),
    ("connection_rate", |it| it.connection_rate, per_second, Kind::Unjudged),
    ("errors", |it| it.errors, percent, Kind::Errors),
    ("p50", |it| Some(it.latency?.p50), time, Kind::Latency),
    ("p99", |it| Some(it.latency?.p99), time, Kind::Latency),
    ("p999", |it| Some(it.latency?.p999), time, Kind::Unjudged),
    ("max", |it| Some(it.latency?.max), time, Kind::Unjudged),
];

fn per_second(rate: f64) -> String {
    count(rate) + "/s"
}

/// One figure of one run, against the baseline's.
#[derive(Serialize)]
pub struct Change {
    pub file: String,
    pub name: &'static str,
    base: Option<f64>,
    measured: Option<f64>,
    /// As a share of `base`. A rise from zero has none.
    change: Option<f64>,
    pub limit: Option<f64>,
    /// `None` where there is no limit.
    pub held: Option<bool>,
    #[serde(skip)]
    format: Format,
}

impl Change {
    /// `None` if neither run has the figure.
    fn new(file: &str, quantity: Quantity, runs: [&Figures; 2], limits: Limits) -> Option<Change> {
        let (name, pick, format, kind) = quantity;
        let [base, measured] = runs.map(pick);
        let is_void = |it: Option<f64>| it.is_none_or(|it| it == 0.0 && kind != Kind::Errors);
        if is_void(base) && is_void(measured) {
            return None;
        }
        let change = base.zip(measured).map(|(base, measured)| match measured == base {
            true => 0.0,
            false => (measured - base) / base,
        });
        let (limit, worsening) = match kind {
            Kind::Throughput => (limits.work, change.map(|change| -change)),
            Kind::Errors => (limits.work, change),
            Kind::Latency => (limits.latency, change),
            Kind::Unjudged => (None, None),
        };
        // A figure that the baseline lacks cannot have worsened. One that the run has lost has.
        let limit = limit.filter(|_| base.is_some());
        let held = limit.map(|limit| worsening.is_some_and(|worsening| worsening <= limit));
        let change = change.filter(|change| change.is_finite());
        Some(Change { file: file.to_owned(), name, base, measured, change, limit, held, format })
    }

    /// The baseline's figure, the run's, the change and the verdict, for people to read.
    pub fn cells(&self) -> [String; 4] {
        let [base, measured] =
            [self.base, self.measured].map(|it| it.map_or("–".into(), self.format));
        let change = match self.change {
            Some(change) => format!("{:+.1}%", change * 100.0),
            None if self.base.and(self.measured).is_some() => "up from 0".to_owned(),
            None => "–".to_owned(),
        };
        let verdict = self.limit.map_or(String::new(), |limit| {
            let outcome = if self.held == Some(true) { "within" } else { "WORSE by over" };
            format!("{outcome} {}", percent(limit))
        });
        [base, measured, change, verdict]
    }

    pub fn phrase(&self) -> String {
        let [base, measured, change, _] = self.cells();
        match self.measured {
            Some(_) => format!("{} went from {base} to {measured} ({change})", self.name),
            None => format!("{} was {base}, and is no longer measured", self.name),
        }
    }
}

pub struct Comparison {
    /// The baseline's file.
    pub base: String,
    /// For each of the other runs.
    pub changes: Vec<Vec<Change>>,
}

/// What `--json` writes for a comparison.
#[derive(Serialize)]
pub struct Document<'a> {
    #[serde(flatten)]
    heading: Heading,
    failure: Option<&'a str>,
    base: &'a str,
    changes: Vec<&'a Change>,
}

impl Comparison {
    /// Each of `runs` after the first, against that one.
    pub fn new(runs: &[Run], limits: Limits) -> Comparison {
        let figures = |run: &Run| run.document().map(Figures::new).unwrap_or_default();
        let base = figures(&runs[0]);
        let changes = runs[1..].iter().map(|run| {
            let pair = [&base, &figures(run)];
            QUANTITIES.iter().filter_map(|it| Change::new(&run.name, *it, pair, limits)).collect()
        });
        Comparison { base: runs[0].name.clone(), changes: changes.collect() }
    }

    /// A sentence that names each change past its limit, if any is.
    pub fn regressions(&self) -> Option<String> {
        let missed = self.changes.iter().flatten().filter(|change| change.held == Some(false));
        let phrases: Vec<_> = missed.map(|it| format!("in {}, {}", it.file, it.phrase())).collect();
        (!phrases.is_empty()).then(|| format!("worse than {}: {}", self.base, phrases.join("; ")))
    }

    /// A table for each run.
    pub fn text(&self) -> String {
        let table = |changes: &Vec<Change>| {
            let title = printable(&format!("{} against {}", changes.first()?.file, self.base));
            let rows = changes.iter().map(|change| {
                let ([base, measured, by, verdict], name) = (change.cells(), change.name);
                let row = format!("{name:<15} {base:>10} -> {measured:>10} {by:>10}  {verdict}");
                format!("{}\n", row.trim_end())
            });
            Some(format!("{title}\n{}", String::from_iter(rows)))
        };
        Vec::from_iter(self.changes.iter().filter_map(table)).join("\n")
    }

    pub fn document<'a>(&'a self, failure: Option<&'a str>) -> Document<'a> {
        let changes = self.changes.iter().flatten().collect();
        Document { heading: Heading::new("report"), failure, base: &self.base, changes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(name: &str, base: Option<f64>, measured: Option<f64>) -> Option<bool> {
        let figures = |value| Figures { rate: value, errors: value, ..Figures::default() };
        let quantity = QUANTITIES.into_iter().find(|quantity| quantity.0 == name).unwrap();
        let limits = Limits { work: Some(0.05), latency: None };
        Change::new("new", quantity, [&figures(base), &figures(measured)], limits)?.held
    }

    #[test]
    fn a_figure_may_worsen_by_the_share_and_improve_by_any() {
        for (name, base, measured, expected) in [
            ("rate", 100.0, 95.0, true),
            ("rate", 100.0, 94.9, false),
            ("rate", 100.0, 900.0, true),
            ("rate", 0.0, 1.0, true),
            ("errors", 0.1, 0.104, true),
            ("errors", 0.1, 0.106, false),
            ("errors", 0.1, 0.0, true),
            ("errors", 0.0, 0.0, true),
            ("errors", 0.0, 1e-9, false),
        ] {
            assert_eq!(held(name, Some(base), Some(measured)), Some(expected), "{name} {measured}");
        }
    }

    #[test]
    fn losing_a_figure_is_a_regression_and_gaining_one_is_not() {
        assert_eq!(
            (held("rate", Some(1.0), None), held("rate", None, Some(1.0))),
            (Some(false), None)
        );
    }
}
