//! What the device between a run's two sides did, as the difference of what they counted.
//!
//! Only totals are compared, so NAT changes nothing.

use tidemark_tcp::{Count, Discard, EcnMode, Stats};

use super::merge::{Causes, section};
use super::units::exact;

section! {
    /// What one side put in, and what came out at the other.
    Passage(entered: u64, left: u64) {
        #[serde(rename = "in")]
        entered: u64 = entered,
        #[serde(rename = "out")]
        left: u64 = left,
        lost: u64 = entered.saturating_sub(left),
    }
}

section! {
    Bytes {
        to_server: Passage,
        to_load: Passage,
    }
}

section! {
    /// A count of what arrived at each side.
    Arrivals(to_server: u64, to_load: u64) {
        to_server: u64 = to_server,
        to_load: u64 = to_load,
    }
}

section! {
    Ecn {
        /// Connections that agreed on less feedback than both sides' settings allow.
        downgraded: u64,
        marked: Arrivals,
        faults: Causes,
    }
}

section! {
    Device {
        connections: Passage,
        bytes: Bytes,
        /// Those that the other side did not send.
        resets: Arrivals,
        ecn: Ecn,
    }
}

/// What the stacks of the two sides counted.
pub struct Sides<'a> {
    pub load: &'a Stats,
    pub server: &'a Stats,
    /// The resets that the server sent while the load was there to receive them.
    pub server_resets: u64,
    /// The least ECN feedback that any workload should agree on with the server.
    pub ecn: EcnMode,
}

impl Device {
    pub fn between(Sides { load, server, server_resets, ecn }: Sides) -> Device {
        let payload = |from: &Stats, to: &Stats| {
            Passage::new(
                from[Count::BytesTx] + from[Count::BytesUnacknowledged],
                to[Count::BytesRx],
            )
        };
        let forged = |to: &Stats, sent| {
            (to[Count::ResetsReceived] + to[Count::StrayResets] + to[Discard::BadReset])
                .saturating_sub(sent)
        };
        let downgraded = |side: &Stats| match ecn {
            EcnMode::Accurate => side[Count::EcnClassic] + side[Count::EcnOff],
            EcnMode::Classic => side[Count::EcnOff],
            EcnMode::Off => 0,
        };
        let faults = load.iter().zip(server.iter());
        let faults = faults.map(|((name, mine), (_, theirs))| (name, mine.max(theirs)));
        Device {
            connections: Passage::new(
                load[Count::Opened] + load[Count::Unopened],
                server[Count::Opened],
            ),
            bytes: Bytes { to_server: payload(load, server), to_load: payload(server, load) },
            resets: Arrivals::new(
                forged(server, load[Count::ResetsSent]),
                forged(load, server_resets),
            ),
            ecn: Ecn {
                downgraded: downgraded(load).max(downgraded(server)),
                marked: Arrivals::new(server[Count::CeReceived], load[Count::CeReceived]),
                faults: Causes::under("ecn.faults.", faults),
            },
        }
    }

    /// A phrase for each thing that it did, or one that says that it did nothing.
    pub fn findings(&self) -> Vec<String> {
        let Device { connections, bytes, resets, ecn } = self;
        let passages = [
            (connections, "connections"),
            (&bytes.to_server, "bytes to the server"),
            (&bytes.to_load, "bytes to the load"),
        ];
        let passages = passages.into_iter().filter(|(it, _)| it.entered != it.left);
        let mut findings = Vec::from_iter(passages.map(|(it, noun)| {
            format!("{} {noun} went in, and {} came out", exact(it.entered), exact(it.left))
        }));
        for (it, what) in [(resets, "resets that neither side sent"), (&ecn.marked, "CE marks")] {
            if it.to_server > 0 || it.to_load > 0 {
                let [server, load] = [it.to_server, it.to_load].map(exact);
                findings.push(format!("{what}: {load} reached the load, and {server} the server"));
            }
        }
        if ecn.downgraded > 0 {
            let count = exact(ecn.downgraded);
            findings.push(format!("{count} connections agreed on less ECN than both sides offer"));
        }
        findings.extend(ecn.faults.seen().map(|(fault, count)| {
            format!("ECN fault on {} connections: {}", exact(count), fault.replace('_', " "))
        }));
        if findings.is_empty() {
            findings
                .push("every connection and byte came out, with no reset or change of ECN".into());
        }
        findings
    }
}
