//! What a load must achieve for its run to succeed.

use serde_json::Value;
use tidemark_tcp::Span;

use crate::reader::{BitRate, Fraction, Reader};
use crate::results::{number, units};

/// The `[thresholds]` table.
#[derive(Clone, Debug)]
pub struct Thresholds {
    latencies: [(&'static str, Option<Span>); 4],
    errors: Option<Fraction>,
    rate: Option<f64>,
    goodput: Option<BitRate>,
}

impl Thresholds {
    /// Reads the table. `errors` is the default for its key of that name.
    pub fn read(keys: &mut Reader, errors: Option<Fraction>) -> Thresholds {
        keys.table("thresholds", |keys| Thresholds {
            latencies: ["p50", "p99", "p999", "max"].map(|name| (name, keys.get(name, None))),
            errors: read_errors(keys, errors),
            rate: keys.get("rate", None),
            goodput: keys.get("goodput", None),
        })
    }

    /// A phrase for each ceiling, on latency or errors, that `results` pass.
    pub fn exceeded(&self, results: &Value) -> Vec<String> {
        let field = |name: &str| number(results, name);
        let mut missed = Vec::new();
        for (name, most) in self.latencies {
            let Some(most) = most.map(|most| most.secs() * 1e6) else { continue };
            let measured = field(&format!("latency_us.{name}"));
            if field("requests.completed") == 0.0 {
                missed.push(format!("{name} latency was not measured, as no request completed"));
            } else if measured > most {
                missed.push(format!(
                    "{name} latency {} is over {}",
                    units::time(measured),
                    units::time(most)
                ));
            }
        }
        let errors = field("requests.failed") + field("http.status.4xx") + field("http.status.5xx");
        let share = errors / (field("requests.completed") + field("requests.failed"));
        if let Some(Fraction(most)) = self.errors.filter(|most| share > most.0) {
            missed.push(format!(
                "errors at {} are over {}",
                units::percent(share),
                units::percent(most)
            ));
        }
        missed
    }

    /// A sentence if `held`, the outcome of a search, is under the least rate.
    pub fn failure_of_search(&self, held: f64) -> Option<String> {
        sentence(Vec::from_iter(self.shortfall(held)))
    }

    fn shortfall(&self, rate: f64) -> Option<String> {
        let least = self.rate.filter(|least| rate < *least)?;
        Some(format!("{} requests/s is under {}", units::count(rate), units::count(least)))
    }

    /// A sentence that names each threshold that `results` miss, if they miss any.
    pub fn failure(&self, results: &Value) -> Option<String> {
        let mut missed = self.exceeded(results);
        missed.extend(self.shortfall(number(results, "requests.per_second")));
        let goodput = number(results, "goodput_bps.tx") + number(results, "goodput_bps.rx");
        if let Some(least) =
            self.goodput.map(|least| least.0 as f64).filter(|least| goodput < *least)
        {
            missed.push(format!(
                "goodput {} is under {}",
                units::bits(goodput),
                units::bits(least)
            ));
        }
        sentence(missed)
    }
}

fn read_errors(keys: &mut Reader, default: Option<Fraction>) -> Option<Fraction> {
    let errors = keys.get("errors", default);
    if errors == Some(Fraction(1.0)) {
        keys.remark("errors", "that lets every request fail; one in a hundred is 1%");
    }
    errors
}

fn sentence(missed: Vec<String>) -> Option<String> {
    (!missed.is_empty()).then(|| format!("a threshold was missed: {}", missed.join("; ")))
}
