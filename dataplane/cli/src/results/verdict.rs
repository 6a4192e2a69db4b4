//! Whether a run failed, and why.

use serde_json::Value;
use tidemark_apps::{Counter, LoadSpec};

use super::{number, units};

const CONNECT_CAUSES: &[(Counter, &str)] = &[
    (
        Counter::ConnectNoNeighbour,
        "no ARP reply or NDP reply from the target or gateway; check the link, VLAN and addresses",
    ),
    (Counter::ConnectRefused, "the target refused; check that it listens on that port"),
    (Counter::ConnectNoSeq64, "the target or the path does not take 64-bit sequence numbers"),
    (Counter::ConnectUnreachable, "ICMP says that the target is unreachable"),
    (
        Counter::ConnectTimedOut,
        "the handshake timed out; look for a firewall, or a missing route back",
    ),
    (Counter::ConnectNoRoute, "there is no route to the target; give --gateway"),
    (Counter::ConnectNoPort, "no source port is free; give --addr a range"),
    (Counter::ConnectTableFull, "the connection table is full; raise limits.connections"),
];

/// Why the run in `results` failed, if it did. A server has no `load`.
pub fn failure(results: &Value, load: Option<&LoadSpec>) -> Option<String> {
    let count = |name: &str| number(results, name);
    if count("integrity_errors") > 0.0 {
        let connections = units::exact(count("integrity_errors"));
        return Some(format!("corrupt data arrived on {connections} of the connections"));
    }
    let load = load?;
    if count("connections.opened") == 0.0 {
        let seen = CONNECT_CAUSES.iter().filter(|(counter, _)| count(counter.name()) > 0.0);
        let commonest = seen.max_by_key(|(counter, _)| count(counter.name()) as u64);
        let cause = commonest.map_or("the run ended before any answer came", |(_, cause)| cause);
        return Some(format!("nothing connected: {cause}"));
    }
    let asked = count("requests.failed") + count("requests.cut_off") > 0.0;
    let is_answerable = load.mix.iter().all(|entry| entry.workload.makes_requests());
    (is_answerable && asked && count("requests.completed") == 0.0).then(|| {
        "no request was answered; check that the target's service fits the workload".into()
    })
}
