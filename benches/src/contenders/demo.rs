//! `tidemark demo` with both ends on one core, with and without one change to its traffic.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::tidemark::{WINDOW_MS, check_faults, windows};
use super::{Session, Window};
use crate::process::{Process, command};

const WARM_UP_WINDOWS: usize = 5;

#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// So many paths in place of one, whose responses differ in length and average about the same.
    Paths(u32),
    NoTimestamps,
    Loss,
    Ipv6,
    Edo,
    Pacing,
    /// BBR in place of paced CUBIC.
    Bbr,
    /// Three steps of 64 fixed bytes each way, in place of `rr`.
    Steps,
}

impl Change {
    /// The flags with or without it.
    fn flags(self, is_made: bool) -> String {
        let step = |text: &str| format!("{{send='{0}',expect='{0}'}}", text.repeat(64));
        let common = match self {
            Change::Steps if is_made => {
                return format!("-c 256 --set load.step=[{}]", ["a", "b", "c"].map(step).join(","));
            }
            Change::Steps => return "--workload rr -c 256".into(),
            Change::Pacing => "--workload send -c 8",
            Change::Bbr => "--workload send -c 8 --set tcp.pacing=true",
            Change::Loss => "--workload http -c 2000 --set tcp.rto_min=5ms",
            _ => "--workload http -c 256",
        };
        let paths = match self {
            Change::Pacing | Change::Bbr => vec![],
            Change::Paths(2) if is_made => vec!["60".into(), "61".into()],
            Change::Paths(count) if is_made => {
                (0..count).map(|n| format!("{}?{n}", 40 + n % 41)).collect()
            }
            _ => vec!["60".into()],
        };
        let paths = paths.iter().map(|end| format!(" --path /bytes/{end}"));
        let setting = self.setting().filter(|_| is_made).map(|setting| format!(" --set {setting}"));
        std::iter::once(common.into()).chain(paths).chain(setting).collect()
    }

    fn setting(self) -> Option<&'static str> {
        match self {
            Change::Paths(_) | Change::Steps => None,
            Change::NoTimestamps => Some("tcp.timestamps=false"),
            Change::Loss => Some("impair.loss=0.001"),
            Change::Ipv6 => Some("demo.ipv6=true"),
            Change::Edo => Some("tcp.edo=true"),
            Change::Pacing => Some("tcp.pacing=true"),
            Change::Bbr => Some("tcp.congestion=bbr"),
        }
    }

    pub fn label(self) -> String {
        match self {
            Change::Paths(count) => format!("{count} paths"),
            Change::Steps => "three steps".into(),
            _ => self.setting().unwrap_or_default().into(),
        }
    }
}

pub(super) fn session(
    session: &Session,
    directory: &Path,
    change: Change,
    is_made: bool,
) -> Result<Vec<Window>> {
    let (bench, json) = (session.bench, directory.join("demo"));
    let measured = session.seconds as usize * 1000 / WINDOW_MS;
    let flags = format!(
        "demo --paired --cores {} --warmup 0s --duration {}ms --interval {WINDOW_MS}ms --set progress=off \
         --eal=--no-huge {}",
        bench.cores[1],
        (WARM_UP_WINDOWS + measured) * WINDOW_MS,
        change.flags(is_made)
    );
    let mut demo = command(&bench.tidemark);
    demo.args(flags.split_whitespace()).arg("--json").arg(&json);
    demo.args(bench.settings.iter().map(|setting| format!("--set={setting}")));
    let demo = Process::start("tidemark demo", demo)?;
    session.join(&[&demo])?;
    demo.finish(Duration::from_secs(session.seconds.into()))?;

    let results = serde_json::from_slice(&std::fs::read(json)?)?;
    check_faults(&results)?;
    let measure = if matches!(change, Change::Pacing | Change::Bbr) {
        "/goodput_bps/tx"
    } else {
        "/requests/per_second"
    };
    windows(&results, measure, WARM_UP_WINDOWS..WARM_UP_WINDOWS + measured)
}
