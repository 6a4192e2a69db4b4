//! What a reader must know before trusting a run's figures.

use serde_json::Value;

use super::units::{exact, percent};
use super::{items, number};

/// A worker that is busy for this share of the time has nothing to spare.
const SATURATED: f64 = 0.95;
/// One that fell behind while busy for less than this share was kept off its core.
const AT_EASE: f64 = 0.5;
/// Runs that start further apart than this many seconds did not start together.
const MOST_SPREAD: f64 = 1.0;

/// A sentence for each.
pub fn caveats(results: &Value) -> Vec<String> {
    let mut caveats = Vec::from_iter(limit(results));
    let spread = number(results, "start_spread_s");
    if results["overlapped"] == false {
        let text = "the runs were not all going on at once, so their rates never added up to these";
        caveats.push(text.to_owned());
    } else if spread > MOST_SPREAD {
        caveats
            .push(format!("the runs started up to {spread:.1} s apart; give them one --start-at"));
    }
    let omitted = number(results, "pcap.omitted");
    if omitted > 0.0 {
        let omitted = exact(omitted);
        caveats
            .push(format!("the capture reached pcap_limit, and lacks the last {omitted} frames"));
    }
    caveats
}

/// What held the load back, other than the target.
fn limit(results: &Value) -> Option<String> {
    let search = &results["find_max"];
    if !search.is_null() {
        let text = "the search ended at tidemark's own limit, not the target's; add cores";
        return (search["limited_by"] == "generator").then(|| text.to_owned());
    }
    let workers = items(results, "workers").iter();
    let busiest = workers.map(|worker| number(worker, "busy")).reduce(f64::max);
    let is_paced = ["rate", "stages"].iter().any(|key| {
        let value = &results["config"]["load"][key];
        value.is_number() || value.get(0).is_some()
    });
    let behind = "tidemark itself fell behind the rate, so latency includes its delay";
    Some(match (results["limited_by"].as_str(), busiest) {
        (Some("generator"), Some(..AT_EASE)) => format!("{behind}; keep other work off its cores"),
        (Some("generator"), _) => format!("{behind}; add cores"),
        (Some(_), _) => "requests waited for a free connection: the server is too slow for the \
                         rate, or --connections too few"
            .to_owned(),
        (None, Some(busy @ SATURATED..)) if results["command"] == "load" && !is_paced => format!(
            "a worker was busy {} of the time, so tidemark itself may be the limit; try more cores",
            percent(busy)
        ),
        (None, _) => return None,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_limit_is_told_with_the_remedy_that_fits() {
        let told = |limited_by: Option<&str>, busy: f64, rate: Option<u32>| {
            let results = json!({
                "command": "load", "limited_by": limited_by,
                "workers": [{"busy": 0.0}, {"busy": busy}], "config": {"load": {"rate": rate}},
            });
            caveats(&results).concat()
        };
        assert!(told(Some("generator"), 0.99, Some(1)).ends_with("add cores"));
        assert!(told(Some("generator"), 0.02, Some(1)).ends_with("off its cores"));
        assert!(told(Some("connections"), 0.02, Some(1)).contains("--connections"));
        assert!(told(None, 0.99, None).contains("may be the limit"));
        assert_eq!(told(None, 0.99, Some(1)) + &told(None, 0.6, None), "");
    }

    #[test]
    fn a_search_is_judged_by_the_trial_that_ended_it() {
        let search = |limit| json!({"limited_by": "generator", "find_max": {"limited_by": limit}});
        assert_eq!(caveats(&search("connections")), [""; 0]);
        assert!(caveats(&search("generator"))[0].contains("own limit"));
    }
}
