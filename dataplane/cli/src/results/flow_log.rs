//! The section of the results that tells of the flow log, and holds what the report draws of it.

use serde::{Deserialize, Serialize};
use tidemark_tcp::{Info, Span};

use super::Merge;
use super::simulated::micros;
use super::tally::seconds;
use super::units::exact;

/// Declares a sample, and a series that has a list for each of its quantities.
macro_rules! readings {
    ($($field:ident: $type:ty,)+) => {
        #[derive(Clone, Copy, Default)]
        pub struct Reading {
            $(pub $field: $type,)+
        }

        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        pub struct Readings {
            $(pub $field: Vec<$type>,)+
        }

        impl Readings {
            pub fn push(&mut self, reading: Reading) {
                $(self.$field.push(reading.$field);)+
            }

            /// Keeps every other sample, from the first.
            pub fn halve(&mut self) {
                $(self.$field = self.$field.iter().copied().step_by(2).collect();)+
            }
        }
    };
}

readings! {
    time_s: f64,
    cwnd: u64,
    flight: u64,
    srtt_us: Option<f64>,
    pacing_bps: Option<f64>,
    delivery_bps: Option<f64>,
    retransmissions: u64,
    marks: u64,
}

impl Reading {
    pub fn new(time: Span, info: &Info) -> Reading {
        let delivery = info.delivery_rate.map(|rate| (rate.per_second() * 8.0).round());
        Reading {
            time_s: seconds(time),
            cwnd: info.cwnd,
            flight: info.flight,
            srtt_us: info.srtt.map(micros),
            pacing_bps: info.pacing_rate.map(|bytes| bytes as f64 * 8.0),
            delivery_bps: delivery.filter(|rate| rate.is_finite()),
            retransmissions: info.retransmissions,
            marks: info.marks,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LoggedFlow {
    pub flow: u64,
    pub side: String,
    pub workload: usize,
    pub congestion: String,
    pub series: Readings,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FlowLog {
    pub written: u64,
    pub omitted: u64,
    pub dropped: u64,
    pub flows: Vec<LoggedFlow>,
}

impl FlowLog {
    /// A sentence for each thing that the file lacks.
    pub fn caveats(&self) -> impl Iterator<Item = String> {
        let gaps =
            [(self.omitted, "after flow_log_limit"), (self.dropped, "that came too fast to write")];
        let gaps = gaps.into_iter().filter(|(count, _)| *count > 0);
        gaps.map(|(count, why)| format!("the flow log lacks {} samples {why}", exact(count)))
    }
}

impl Merge for FlowLog {
    fn merge(&mut self, FlowLog { written, omitted, dropped, flows }: &FlowLog) {
        self.written.merge(written);
        self.omitted.merge(omitted);
        self.dropped.merge(dropped);
        self.flows.extend_from_slice(flows);
    }
}
