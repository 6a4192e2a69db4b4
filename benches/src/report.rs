//! Windows, sorted by the state of the cores, as a table and as JSON.

use serde_json::{Value, json};

use crate::contenders::{Bench, Contender, Program, Window};
use crate::probe::{Probe, State};
use crate::rows::Row;

/// One contender in one row.
#[derive(Debug)]
pub struct Line {
    pub row: Row,
    pub contender: Contender,
    /// A window has no state if the cores moved during it.
    pub windows: Vec<(Option<State>, f64)>,
    pub failures: Vec<String>,
}

/// The value at `share` of the way through `values`, between neighbours where need be.
pub fn quantile(values: &[f64], share: f64) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = sorted.len().checked_sub(1)? as f64 * share;
    let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    Some(below + (above - below) * rank.fract())
}

impl Line {
    pub fn new(row: Row, contender: Contender) -> Line {
        Line { row, contender, windows: Vec::new(), failures: Vec::new() }
    }

    pub fn title(&self) -> String {
        format!("{}, {}", self.row.name(), self.contender.label())
    }

    pub fn record(&mut self, windows: &[Window], probe: &Probe) {
        let classed = windows
            .iter()
            .map(|window| (probe.state_during(window.start, window.end), window.value));
        let mut classed: Vec<_> = classed.collect();
        if self.contender.searches() {
            // Its windows are the top steps of a ramp. The first shows its limit only if the cores
            // stayed as they were, and its result in each state is the highest.
            if let [first, second, ..] = &mut classed[..]
                && first.0 != second.0
            {
                first.0 = None;
            }
            let all = classed.clone();
            classed.retain(|(state, value)| {
                all.iter().all(|(other, rival)| other != state || rival <= value)
            });
        }
        self.windows.extend(classed);
    }

    fn values(&self, state: Option<State>) -> Vec<f64> {
        self.windows.iter().filter(|window| window.0 == state).map(|window| window.1).collect()
    }

    pub fn quantile(&self, state: State, share: f64) -> Option<f64> {
        quantile(&self.values(Some(state)), share)
    }

    /// The median of tidemark with its defaults in the same row and state, over this line's.
    fn ratio(&self, lines: &[Line], state: State) -> Option<f64> {
        let first = lines.iter().find(|line| line.row == self.row)?;
        let comparable =
            first.contender.program() == Program::Tidemark && !std::ptr::eq(first, self);
        Some(first.quantile(state, 0.5)? / self.quantile(state, 0.5)?).filter(|_| comparable)
    }
}

pub fn table(lines: &[Line], probe: &Probe) -> String {
    let mut text = format!("\n{:<34}", "");
    for state in State::ALL {
        let trip = quantile(&probe.round_trips(state), 0.5)
            .map_or("never".into(), |nanos| format!("{nanos:.0} ns"));
        text += &format!("| {:<34}", format!("{} ({trip})", state.name()));
    }
    text += &format!("|\n{:<34}{}| moved\n", "", "|   median spread windows    ratio  ".repeat(2));
    for row in lines.chunk_by(|a, b| a.row == b.row) {
        let (unit, scale) = row[0].row.unit();
        text += &format!("{}: {}, in {unit}\n", row[0].row.name(), row[0].row.description());
        for line in row {
            text += &format!("  {:<32}", line.contender.label());
            for state in State::ALL {
                let [Some(low), Some(median), Some(high)] =
                    [0.25, 0.5, 0.75].map(|share| line.quantile(state, share))
                else {
                    text += &format!("| {:>8}{:26}", "-", "");
                    continue;
                };
                let ratio = line
                    .ratio(lines, state)
                    .map(|ratio| format!("{ratio:.2}x"))
                    .unwrap_or_default();
                let (spread, count) =
                    (100.0 * (high - low) / median, line.values(Some(state)).len());
                text +=
                    &format!("| {:>8.3} {spread:>5.0}% {count:>7} {ratio:>8}  ", median / scale);
            }
            text += &format!("| {:>5}\n", line.values(None).len());
            line.failures.iter().for_each(|failure| text += &format!("    failed: {failure}\n"));
        }
    }
    text + "\nratio: tidemark's median over that line's. spread: the interquartile range over the median.\n\
            moved: windows that were discarded because the cores changed state.\n"
}

fn by_state(each: &dyn Fn(State) -> Value) -> Value {
    State::ALL.map(|state| (state.name(), each(state))).into_iter().collect()
}

pub fn document(lines: &[Line], probe: &Probe, bench: &Bench, skipped: &[String]) -> Value {
    let result = |line: &Line| {
        let (unit, scale) = line.row.unit();
        let states = by_state(&|state| {
            let [q1, median, q3] =
                [0.25, 0.5, 0.75].map(|share| Some(line.quantile(state, share)? / scale));
            let windows: Vec<_> =
                line.values(Some(state)).iter().map(|value| value / scale).collect();
            json!({"median": median, "q1": q1, "q3": q3, "ratio": line.ratio(lines, state), "windows": windows})
        });
        json!({
            "row": line.row.name(), "contender": line.contender.label(), "unit": unit, "states": states,
            "moved": line.values(None).len(), "failures": line.failures,
        })
    };
    let mut document = describe(probe, bench, skipped);
    document["results"] = lines.iter().map(result).collect();
    document
}

/// The machine and the settings.
pub fn describe(probe: &Probe, bench: &Bench, skipped: &[String]) -> Value {
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    json!({
        "schema": 1, "processor": model.map(|(_, name)| name), "cores": bench.cores, "settings": bench.settings,
        "round_trip_ns": by_state(&|state| quantile(&probe.round_trips(state), 0.5).into()),
        "probes": probe.trace().iter().map(|probe| json!(probe)).collect::<Value>(),
        "skipped": skipped,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_compares_medians_of_the_same_state_only() {
        let mut lines: Vec<_> =
            Row::Latency.contenders().into_iter().map(|one| Line::new(Row::Latency, one)).collect();
        let near = Some(State::Near);
        lines[0].windows = vec![(near, 9.0), (near, 3.0), (Some(State::Far), 50.0), (None, 99.0)];
        lines[1].windows = vec![(near, 2.0), (near, 1.0), (near, 70.0)];
        assert_eq!(lines[1].ratio(&lines, State::Near), Some(3.0));
        assert_eq!(lines[1].ratio(&lines, State::Far), None);
    }
}
