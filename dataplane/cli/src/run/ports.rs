//! A run's ports as the control thread sees them: opening them, and what they did.

use tidemark_apps::Workload;
use tidemark_dpdk::{Choice, Eal, Port};
use tidemark_tcp::{EcnMode, Span};

use super::ledger::Drops;
use super::links::Link;
use super::watch::Watch;
use crate::config::port::{PortConfig, Side};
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
    let each = config.all_ports().filter_map(|port| {
        let own = cores.split_off(..port.workers()).unwrap_or_default();
        let mut request = port.for_dpdk(config.mode, own, config.timing.link_timeout)?;
        request.ecn = ecn;
        let is_far = config.mode == Mode::Run && port.side == Some(Side::Serve);
        // What is captured or impaired is each frame as the wire has it.
        request.offloads &=
            is_far || (config.pcap.is_none() && config.impair.loss + config.impair.mark == 0.0);
        // Asking for TSO takes some drivers off their vector path.
        if request.tso == Choice::Auto && !is_far && !sends_bulk(config, port.mtu) {
            request.tso = Choice::Off;
        }
        if request.lro == Choice::Auto && profiles().any(|tcp| tcp.extends_header()) {
            request.lro = Choice::Off;
        }
        Some(request)
    });
    each.collect()
}

/// Starts DPDK and waits for the links. The ports are in the order of [`Config::all_ports`], and the demo's server
/// has the second of two. With `pair`, two ports that are joined to each other come last, on those cores.
pub fn open(
    config: &Config,
    cores: &[usize],
    pair: Option<[&[usize]; 2]>,
) -> Result<(Eal, Vec<Port>)> {
    if config.mode == Mode::Demo {
        let half = cores.len() / 2;
        let (server, load) = if config.demo.paired { (cores, cores) } else { cores.split_at(half) };
        let (eal, ports) = Eal::start_pair(load, server, config.port.mtu, &config.eal)?;
        return Ok((eal, ports.into()));
    }
    // A client on memif or vhost needs its server to be there.
    let mut requests = requests(config, cores);
    requests.rotate_right(config.serving.len());
    let (eal, mut ports, pair) = match pair {
        Some(cores) => Eal::start_with_pair(&requests, cores, config.port.mtu, &config.eal)
            .map(|(eal, ports, pair)| (eal, ports, Vec::from(pair))),
        None => Eal::start(&requests, &config.eal).map(|(eal, ports)| (eal, ports, Vec::new())),
    }?;
    for (port, request) in ports.iter().zip(&requests) {
        if !request.awaits_clients() {
            port.wait_for_link(request.patience)?;
        }
    }
    ports.rotate_left(config.serving.len());
    ports.extend(pair);
    Ok((eal, ports))
}

/// Whether the link of `port` is expected to stay up.
pub fn is_steady(config: &Config, port: &PortConfig) -> bool {
    port.for_dpdk(config.mode, &[], Span::ZERO).is_some_and(|request| !request.awaits_clients())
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

/// Adds what each port is and did, and its drops during the run.
pub fn put_results<'a>(
    document: &mut Document,
    (ports, links): (&[Port], impl Iterator<Item = &'a Link>),
    watch: &Watch,
) {
    let (near, far) = ports.split_at(watch.config.ports().count());
    let lost = watch.ledger.since_start(&drops_below(near, watch.harm.lost()));
    document.measurements.drops.merge(&lost.into_iter().collect());
    document.ports = ports.iter().zip(links).map(describe).collect();
    let far_ports = document.ports.split_off(near.len());
    if let Some(server) = &mut document.server {
        let lost = watch.far.since_start(&drops_below(far, 0));
        server.measurements.drops.merge(&lost.into_iter().collect());
        server.ports = far_ports;
    }
    document.port = document.ports.first().cloned();
}

/// The frames that `ports` have lost so far, unseen by the stack, with those that were `impaired`.
pub fn drops_below(ports: &[Port], impaired: u64) -> Drops {
    let mut drops = Drops::from([("impaired", impaired)]);
    for (reason, count) in ports.iter().flat_map(|port| port.drops().named()) {
        *drops.entry(reason).or_default() += count;
    }
    drops
}
