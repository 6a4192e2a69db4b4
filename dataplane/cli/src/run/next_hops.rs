//! A load's wait for its next hops, which comes before its window.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use tidemark_apps::LoadSpec;
use tidemark_dpdk::PortSpec;
use tidemark_stack::{Host, Settings};

use crate::config::port::PortConfig;
use crate::output::note;
use crate::reader::Setting;
use crate::signals::nap;

/// The most next hops of one port that are waited for. Any others are asked for when they are needed.
const MOST_AWAITED: usize = 1024;
/// A shorter wait is not worth a line.
const WORTH_TELLING: Duration = Duration::from_millis(300);
const NAP: Duration = Duration::from_micros(500);

struct NextHop {
    ip: IpAddr,
    is_router: bool,
    has_answered: AtomicBool,
}

/// The next hops of one port's load. Its workers ask for them, and the control thread waits.
#[derive(Default)]
pub struct NextHops {
    port: String,
    all: Vec<NextHop>,
    /// Whether there are more, which are not waited for.
    is_partial: bool,
    /// The workers that do not yet know them all.
    asking: AtomicUsize,
}

impl NextHops {
    /// Those of `load` on `port`.
    pub fn of(port: &PortConfig, settings: &Settings, load: &LoadSpec) -> NextHops {
        let targets = load.mix.iter().flat_map(|entry| load.targets_of(entry));
        NextHops::new(port, settings.next_hops(targets.map(|it| it.ip())).flatten().collect())
    }

    /// Those of a port that serves the run's own load: its routers.
    pub fn of_server(port: &PortConfig) -> NextHops {
        NextHops::new(port, port.routers().collect())
    }

    fn new(port: &PortConfig, ips: BTreeSet<IpAddr>) -> NextHops {
        if ips.is_empty() || port.spec.as_ref().is_none_or(|spec| *spec == PortSpec::Null) {
            return NextHops::default();
        }
        let routers: BTreeSet<_> = port.routers().collect();
        let next_hop =
            |ip| NextHop { ip, is_router: routers.contains(&ip), has_answered: false.into() };
        let mut all: Vec<_> = ips.into_iter().map(next_hop).collect();
        all.sort_by_key(|it| !it.is_router);
        let is_partial = all.drain(all.len().min(MOST_AWAITED)..).count() > 0;
        NextHops { port: port.spec.text(), all, is_partial, asking: port.workers().into() }
    }

    /// One worker's part in the wait.
    pub fn inquiry(&self) -> Inquiry<'_> {
        Inquiry { unknown: self.all.iter().collect(), asking: &self.asking }
    }

    fn silent(&self) -> impl Iterator<Item = &NextHop> {
        self.all.iter().filter(|it| !it.has_answered.load(Relaxed))
    }

    /// What is missing, such as "ARP reply from the gateway 198.18.0.1 on port tap:tm0".
    fn missing(&self) -> Option<String> {
        let NextHop { ip, is_router, .. } = self.silent().next()?;
        let protocol = if ip.is_ipv4() { "ARP" } else { "NDP" };
        let role = if *is_router { "gateway" } else { "target" };
        let others = match self.silent().count().saturating_sub(1) {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        Some(format!("{protocol} reply from the {role} {ip}{others} on port {}", self.port))
    }
}

/// The next hops that one worker has yet to learn.
pub struct Inquiry<'a> {
    unknown: Vec<&'a NextHop>,
    asking: &'a AtomicUsize,
}

impl Inquiry<'_> {
    /// Has `host` ask for them, and notes those that have answered.
    pub fn pursue<T>(&mut self, host: &mut Host<T>) {
        let mut answered =
            self.unknown.extract_if(.., |it| host.resolve(it.ip).is_some()).peekable();
        let has_news = answered.peek().is_some();
        answered.for_each(|it| it.has_answered.store(true, Relaxed));
        if has_news && self.unknown.is_empty() {
            self.asking.fetch_sub(1, Relaxed);
        }
    }
}

/// Waits up to `patience` for all next hops, unless the run `is_stopped`. Fails with the reason if none has answered.
pub fn wait<'a>(
    ports: impl Iterator<Item = &'a NextHops> + Clone,
    patience: Duration,
    is_stopped: impl Fn() -> bool,
) -> Result<(), String> {
    if patience.is_zero() {
        return Ok(());
    }
    let (began, mut is_told) = (Instant::now(), false);
    let missing = || ports.clone().filter_map(NextHops::missing);
    while ports.clone().any(|port| port.asking.load(Relaxed) > 0) && !is_stopped() {
        if began.elapsed() >= patience {
            let is_all_silent = ports
                .clone()
                .all(|port| !port.is_partial && port.silent().count() == port.all.len());
            if let Some(what) = missing().next().filter(|_| is_all_silent) {
                return Err(format!(
                    "nothing connected: no {what} in {patience:?}; check the link, VLAN and addresses, \
                     or if spanning tree holds the switch's port, raise link_timeout to 60s"
                ));
            }
            for what in missing() {
                note(&format!(
                    "no {what} in {patience:?}; starting anyway, and connections there may fail"
                ));
            }
            break;
        }
        if !is_told && began.elapsed() >= WORTH_TELLING {
            is_told = true;
            missing().for_each(|what| note(&format!("waiting up to {patience:?} for an {what}")));
        }
        nap(NAP);
    }
    Ok(())
}
