//! What a reader must know before trusting a run's figures.

use tidemark_apps::Counter;

use super::document::Document;
use super::flow_log::FlowLog;
use super::measurements::LimitedBy;
use super::outages::Outage;
use super::units::{bits, exact, percent};
use crate::reader::{BitRate, Setting};

/// A worker that is busy for this share of the time has nothing to spare.
const SATURATED: f64 = 0.95;
/// One that fell behind while busy for less than this share was kept off its core.
const AT_EASE: f64 = 0.5;
/// Pauses that take this share of the window explain a load that fell behind.
const PAUSED: f64 = 0.005;
/// Runs that start further apart than this many seconds did not start together.
const MOST_SPREAD: f64 = 1.0;
const MOST_OUTAGES_TOLD: usize = 5;

/// Why a connect can fail before a SYN is sent, and what to do about it.
const SHORTAGES: [(Counter, &str, &str); 2] = [
    (
        Counter::ConnectNoPort,
        "the source ports ran out",
        "give --addr a range or, as a port rests in TIME-WAIT unless both ends use timestamps, \
         keep tcp.timestamps on or shorten tcp.time_wait",
    ),
    (Counter::ConnectTableFull, "the connection table was full", "raise limits.connections"),
];

/// A sentence for each.
pub fn caveats(results: &Document) -> Vec<String> {
    let mut caveats = outages(results);
    caveats.extend(shortages(results));
    caveats.extend(limit(results, !caveats.is_empty()));
    caveats.extend([unverified(results), staggered(results)].into_iter().flatten());
    caveats.extend(unmet_shapes(results));
    let is_server = results.heading.command == "serve";
    caveats.extend(results.work().tls.iter().flat_map(|tls| tls.caveats(is_server)));
    caveats.extend(capture(results));
    caveats.extend(results.flow_log.iter().flat_map(FlowLog::caveats));
    caveats
}

fn is_shortage(outage: &Outage) -> bool {
    let loss = outage.loss.as_deref();
    SHORTAGES.iter().any(|(counter, ..)| counter.name().rsplit('.').next() == loss)
}

fn outages(results: &Document) -> Vec<String> {
    let mut outages: Vec<_> = results.outages.iter().filter(|it| !is_shortage(it)).collect();
    outages.sort_by_key(|outage| outage.until_s.is_some());
    let sentence = |Outage { target, from_s, until_s, loss, ever_answered }: &Outage| {
        let what = match (until_s, ever_answered) {
            (_, false) => "never answered".to_owned(),
            (None, _) => format!("stopped answering at {from_s:.1} s, and did not answer again"),
            (Some(until_s), _) => {
                format!("stopped answering at {from_s:.1} s, for {:.1} s", until_s - from_s)
            }
        };
        let loss = loss.as_ref().filter(|loss| *loss != "unanswered");
        let loss = loss.map_or(String::new(), |loss| format!(" ({})", loss.replace('_', " ")));
        format!("the target {target} {what}{loss}")
    };
    let untold = outages.len().saturating_sub(MOST_OUTAGES_TOLD);
    let rest = (untold > 0).then(|| format!("the JSON lists {untold} more outages"));
    outages.into_iter().take(MOST_OUTAGES_TOLD).map(sentence).chain(rest).collect()
}

fn shortages(results: &Document) -> impl Iterator<Item = String> {
    SHORTAGES.iter().filter_map(|(counter, what, remedy)| {
        results.work().connects.errors.of(counter.name())?;
        Some(format!("{what}, so the load could not open all its connections; {remedy}"))
    })
}

/// What held the load back. Waiting for a connection needs no note if the wait `is_explained`.
fn limit(results: &Document, is_explained: bool) -> Option<String> {
    if let Some(search) = &results.find_max {
        let text = "the search ended at tidemark's own limit, not the target's; add cores";
        return (search.limited_by == Some(LimitedBy::Generator)).then(|| text.to_owned());
    }
    let serving = results.server.iter().filter(|_| results.device.is_some());
    let workers = || results.workers.iter().chain(serving.clone().flat_map(|it| &it.workers));
    let busiest = workers().map(|worker| worker.busy).reduce(f64::max);
    let paused = workers().filter_map(|worker| worker.paused_s).fold(0.0, f64::max);
    let load = &results.config["load"];
    let is_paced = ["rate", "connect_rate", "bitrate"].iter().any(|key| load[key].is_number())
        || ["stages", "connect_stages"].iter().any(|key| load[key].get(0).is_some());
    let is_flat_out = ["load", "run"].contains(&&*results.heading.command) && !is_paced;
    let behind = "tidemark itself fell behind the rate, so latency includes its delay";
    Some(match (results.measurements.limited_by, busiest) {
        (Some(LimitedBy::Generator), Some(..SATURATED))
            if paused > PAUSED * results.measurements.duration_s =>
        {
            format!("{behind}; it was paused for {paused:.2} s, so keep other work off its cores")
        }
        (Some(LimitedBy::Generator), Some(..AT_EASE)) => {
            format!("{behind}; keep other work off its cores")
        }
        (Some(LimitedBy::Generator), _) => format!("{behind}; add cores"),
        (Some(LimitedBy::Connections), _) if !is_explained => {
            "requests waited for a free connection: the server is too slow for the rate, or \
             --connections too few"
                .to_owned()
        }
        (None, Some(busy @ SATURATED..)) if is_flat_out => format!(
            "a worker was busy {} of the time, so tidemark itself may be the limit; try more cores",
            percent(busy)
        ),
        _ => return None,
    })
}

/// A connect rate, a bit rate or a number of requests that the load fell short of.
fn unmet_shapes(results: &Document) -> Vec<String> {
    let (load, work) = (&results.config["load"], results.work());
    if results.heading.command == "serve" {
        return Vec::new();
    }
    let skipped = work.connects.skipped.filter(|skipped| *skipped > work.connects.completed / 100);
    let connects = skipped.map(|skipped| {
        format!(
            "the connect rate was missed by {} connections: the target or tidemark was too slow, or \
             --connections or load.handshakes too few",
            exact(skipped)
        )
    });
    let streams = results
        .workloads
        .iter()
        .filter(|it| ["send", "recv", "iperf3"].contains(&&*it.label.workload));
    let moved = streams
        .map(|it| it.work.goodput_bps.both_ways())
        .sum::<f64>()
        .min(work.goodput_bps.both_ways());
    let asked = BitRate::parse(load["bitrate"].to_string().trim_matches('"')).ok();
    let bitrate = asked
        .filter(|BitRate(asked)| moved < *asked as f64 * 0.98 && results.runs.is_empty())
        .map(|BitRate(asked)| {
            format!(
                "the streams moved {}, short of the {} asked for",
                bits(moved),
                bits(asked as f64)
            )
        });
    let made = work.requests.completed.saturating_add(work.requests.failed);
    let asked =
        load["requests"].as_u64().filter(|asked| made < *asked && results.failure.is_none());
    let requests = asked.map(|asked| {
        format!("the run ended after {} of the {} requests", exact(made), exact(asked))
    });
    [connects, bitrate, requests].into_iter().flatten().collect()
}

/// What `--verify` was asked to check, and could not.
fn unverified(results: &Document) -> Option<String> {
    let work = results.work();
    if work.http.unverified > 0 {
        return Some(format!(
            "--verify could not check {} responses: it knows only the body of a 200 for /bytes/N",
            exact(work.http.unverified)
        ));
    }
    let served = results.server.as_ref().map(|server| server.measurements.work.payload.verified);
    let has_checked = work.payload.verified > 0 || served > Some(0) || work.integrity_errors > 0;
    let is_asked = results.config["load"]["verify"] == true && results.heading.command != "serve";
    let text =
        "--verify checked nothing, as no data arrived; for send, give --verify to the server";
    (is_asked && !has_checked).then(|| text.to_owned())
}

/// Whether merged runs were made at the same time.
fn staggered(results: &Document) -> Option<String> {
    if results.overlapped == Some(false) {
        let text = "the runs were not all going on at once, so their rates never added up to these";
        return Some(text.to_owned());
    }
    let spread = results.start_spread_s.filter(|spread| *spread > MOST_SPREAD)?;
    Some(format!("the runs started up to {spread:.1} s apart; give them one --start-at"))
}

fn capture(results: &Document) -> Vec<String> {
    let Some(pcap) = &results.pcap else { return Vec::new() };
    let omitted = (pcap.omitted > 0).then(|| {
        format!("the capture reached pcap_limit, and lacks the last {} frames", exact(pcap.omitted))
    });
    let dropped = pcap.dropped.filter(|frames| *frames > 0).map(|frames| {
        format!("the capture lacks {} frames that its pipe was too slow to take", exact(frames))
    });
    omitted.into_iter().chain(dropped).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::results::document::Worker;
    use crate::results::search::FindMax;
    use crate::results::transport::Totals;
    use crate::results::{Measurements, Series};
    use LimitedBy::{Connections, Generator};

    fn load(limited_by: Option<LimitedBy>) -> Document {
        let nothing = Measurements::new(&Default::default(), &Default::default());
        let measurements = Measurements { limited_by, duration_s: 10.0, ..nothing };
        Document::new("load", measurements, Series::default())
    }

    fn worker(busy: f64, paused_s: f64) -> Worker {
        let packets = Totals::new(0, 0);
        Worker { core: 0, busy, paused_s: Some(paused_s), connections: 0, packets }
    }

    #[test]
    fn the_limit_is_told_with_the_remedy_that_fits() {
        let told = |limited_by, busy: f64, rate: Option<u32>| {
            let workers = vec![worker(0.0, 0.0), worker(busy, 0.0)];
            let config = json!({"load": {"rate": rate}});
            caveats(&Document { workers, config, ..load(limited_by) }).concat()
        };
        assert!(told(Some(Generator), 0.99, Some(1)).ends_with("add cores"));
        assert!(told(Some(Generator), 0.02, Some(1)).ends_with("off its cores"));
        assert!(told(Some(Connections), 0.02, Some(1)).contains("--connections"));
        assert!(told(None, 0.99, None).contains("may be the limit"));
        assert_eq!(told(None, 0.99, Some(1)) + &told(None, 0.6, None), "");
        let paused = Document { workers: vec![worker(0.8, 1.0)], ..load(Some(Generator)) };
        assert!(caveats(&paused)[0].contains("paused for 1.00 s"));
    }

    #[test]
    fn a_search_is_judged_by_the_trial_that_ended_it() {
        let search = |limit: &str| {
            let search = json!({"limited_by": limit, "converged": true, "trials": []});
            let find_max: FindMax = serde_json::from_value(search).unwrap();
            caveats(&Document { find_max: Some(find_max), ..load(Some(Generator)) })
        };
        assert_eq!(search("connections"), [""; 0]);
        assert!(search("generator")[0].contains("own limit"));
    }
}
