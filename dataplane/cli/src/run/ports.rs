//! A run's ports as the control thread sees them: opening them, and what they did.

use tidemark_apps::Workload;
use tidemark_dpdk::{Choice, Eal, Port};
use tidemark_tcp::EcnMode;

use super::impair::Harm;
use super::ledger::Drops;
use super::links::Link;
use crate::config::{Config, Mode};
use crate::error::Result;
use crate::results::{Document, Merge, document};

/// Whether a run may send more at once than one packet of `mtu` bytes holds.
fn sends_bulk(config: &Config, mtu: u16) -> bool {
    let is_bulk = |workload: &Workload| match workload {
        Workload::Rr { size } | Workload::Crr { size } => *size > mtu.into(),
        Workload::Http(_) | Workload::HttpSteps(_) => {
            config.load.pipeline > 1
                || workload.http_requests().any(|it| it.body.len() > mtu.into())
        }
        Workload::Recv { .. } | Workload::Idle => false,
        _ => true,
    };
    config.mode == Mode::Serve
        || config.load.mix.iter().any(|entry| entry.streams > 1 || is_bulk(&entry.workload))
}

/// What to ask of DPDK for each port, whose workers take their turn of `cores`.
fn requests(config: &Config, mut cores: &[usize]) -> Vec<tidemark_dpdk::PortConfig> {
    let profiles = || {
        config
            .load
            .mix
            .iter()
            .map(|entry| entry.profile)
            .chain([0])
            .map(|index| config.profile(index))
    };
    let ecn = profiles().any(|tcp| tcp.ecn != EcnMode::Off);
    let each = config.ports().filter_map(|port| {
        let own = cores.split_off(..port.workers()).unwrap_or_default();
        let mut request = port.for_dpdk(config.mode, own, config.timing.link_timeout)?;
        request.ecn = ecn;
        // What is captured or impaired is each frame as the wire has it.
        request.offloads &= config.pcap.is_none() && config.impair.loss + config.impair.mark == 0.0;
        // Asking for TSO takes some drivers off their vector path.
        if request.tso == Choice::Auto && !sends_bulk(config, port.mtu) {
            request.tso = Choice::Off;
        }
        if request.lro == Choice::Auto && profiles().any(|tcp| tcp.extends_header()) {
            request.lro = Choice::Off;
        }
        Some(request)
    });
    each.collect()
}

/// Starts DPDK and waits for the links. The demo's server has the second of its two ports.
pub fn open(config: &Config, cores: &[usize]) -> Result<(Eal, Vec<Port>)> {
    if config.mode == Mode::Demo {
        let half = cores.len() / 2;
        let (server, load) = if config.demo.paired { (cores, cores) } else { cores.split_at(half) };
        let (eal, ports) = Eal::start_pair(load, server, config.port.mtu, &config.eal)?;
        return Ok((eal, ports.into()));
    }
    let requests = requests(config, cores);
    let (eal, ports) = Eal::start(&requests, &config.eal)?;
    for (port, request) in ports.iter().zip(&requests) {
        if !request.awaits_clients() {
            port.wait_for_link(request.patience)?;
        }
    }
    Ok((eal, ports))
}

/// For each of a run's own ports, whether its link is expected to stay up.
pub fn steady_links(config: &Config) -> Vec<bool> {
    requests(config, &[]).iter().map(|request| !request.awaits_clients()).collect()
}

fn describe((port, link): (&Port, &Link)) -> document::Port {
    let (capabilities, usage, monitor) = (port.capabilities(), port.usage(), port.monitor());
    document::Port {
        name: monitor.name().to_owned(),
        driver: port.driver().to_owned(),
        mac: capabilities.mac.to_string(),
        mtu: capabilities.mtu,
        rss: port.rss().is_some(),
        rss_hashes_checked: usage.hashes_checked,
        rss_hashes_wrong: usage.hashes_wrong,
        checksum_offload: capabilities.tcp_checksum,
        tso: capabilities.aggregation.is_some(),
        tso_keeps_cwr: capabilities.aggregation.is_some_and(|tso| tso.keeps_cwr),
        lro: usage.lro,
        lro_aggregates: usage.merged,
        link_losses: usage.link_losses,
        notices: monitor.notices().into_iter().chain(link.warning(monitor.name())).collect(),
    }
}

/// Adds what each of the run's own ports is and did, and their drops.
pub fn put_results(
    document: &mut Document,
    config: &Config,
    (ports, links): (&[Port], &[Link]),
    harm: &Harm,
) {
    document.measurements.drops.merge(&drops_below(config, ports, harm).into_iter().collect());
    document.ports = ports.iter().zip(links).map(describe).collect();
    document.port = document.ports.first().cloned();
}

/// The frames that the run's own ports have lost so far, unseen by the stack.
pub fn drops_below(config: &Config, ports: &[Port], harm: &Harm) -> Drops {
    let mut drops = Drops::from([("impaired", harm.lost())]);
    let own = ports.iter().take(config.ports().count());
    for (reason, count) in own.flat_map(|port| port.drops().named()) {
        *drops.entry(reason).or_default() += count;
    }
    drops
}
