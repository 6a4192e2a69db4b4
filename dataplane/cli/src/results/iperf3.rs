//! The section of the results for iperf3's tests, and what their failures call for.

use tidemark_apps::{Counter, Counters};

use super::merge::{Causes, section};
use super::units::exact;
use super::work::causes;

section! {
    Iperf3(counters: &Counters) {
        tests: u64 = counters[Counter::Iperf3Tests],
        sent: u64 = counters[Counter::Iperf3Sent],
        received: u64 = counters[Counter::Iperf3Received],
        peer_sent: u64 = counters[Counter::Iperf3PeerSent],
        peer_received: u64 = counters[Counter::Iperf3PeerReceived],
        errors: Causes = causes("iperf3.errors.", counters),
    }
}

const ADVICE: &[(Counter, &str)] = &[
    (Counter::Iperf3Busy, "the server is busy with another test"),
    (Counter::Iperf3Refused, "the server does not support what the test asks for"),
    (Counter::Iperf3Protocol, "the target does not speak iperf3's protocol on that port"),
    (Counter::Iperf3Interrupted, "the test was broken off, or lost a connection"),
];

impl Iperf3 {
    /// Why a client's test did not come to its results, if it did not.
    pub fn failure(&self) -> Option<String> {
        let cause = ADVICE.iter().find(|(cause, _)| self.errors.of(cause.name()).is_some());
        let unfinished = "the server sent no results in time; check the port, or raise drain";
        let why = cause.map(|(_, why)| *why).or((self.tests == 0).then_some(unfinished))?;
        Some(format!("the iperf3 test failed: {why}"))
    }

    /// What each end counted, for each direction that carried data.
    pub fn phrases(&self) -> impl Iterator<Item = String> {
        let Iperf3 { sent, received, peer_sent, peer_received, .. } = *self;
        let ways =
            [("sent", sent, "received", peer_received), ("received", received, "sent", peer_sent)];
        ways.into_iter().filter(|(_, ours, _, theirs)| *ours > 0 || *theirs > 0).map(
            |(we, ours, they, theirs)| {
                format!("{we} {} bytes; the other end {they} {}", exact(ours), exact(theirs))
            },
        )
    }
}
