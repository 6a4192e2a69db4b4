//! Joins the two sides of a run: it aims the load at the serving ports, and has those answer it.

use std::net::{IpAddr, SocketAddr};

use tidemark_apps::{LoadSpec, MixEntry};
use tidemark_stack::{AddressRange, Ip};

use super::Serve;
use super::port::PortConfig;
use super::targets::MOST_TARGETS;
use crate::reader::Reader;

/// The addresses that the `serving` ports are asked at, in the IP versions that all `loading` ports have.
fn served(loading: &[&PortConfig], serving: &[PortConfig]) -> Vec<IpAddr> {
    let is_reachable =
        |range: &&AddressRange| loading.iter().all(|port| port.link_like(range.first()).is_some());
    let each = serving.iter().flat_map(PortConfig::served).filter(is_reachable).flat_map(|range| {
        let first = Ip::from(range.first()).bits();
        (0..range.count()).map(move |index| Ip::from_bits(first + u128::from(index)).into())
    });
    each.take(MOST_TARGETS as usize).collect()
}

/// Points each workload that has no target at the service of `serve` that answers it, on the `serving` ports.
pub fn aim(
    keys: &mut Reader,
    load: &mut LoadSpec,
    serve: &Serve,
    (loading, serving): (&[&PortConfig], &[PortConfig]),
) {
    if !load.targets.is_empty() || serving.is_empty() {
        return;
    }
    let addresses = served(loading, serving);
    for (index, entry) in load.mix.iter_mut().enumerate().filter(|(_, it)| it.targets.is_empty()) {
        if addresses.is_empty() {
            return keys.refuse("ports", "the two sides have no IP version in common");
        }
        let Some(port) = serve.port_for(index, entry) else {
            let (name, tls) =
                (entry.workload.name(), entry.tls.as_ref().map_or("", |_| " over TLS"));
            let why = format!("no service answers {name}{tls}; add one, or leave serve.listen out");
            return keys.refuse("serve", why);
        };
        entry.targets = addresses.iter().map(|ip| SocketAddr::new(*ip, port)).collect();
    }
}

/// The TCP ports that the connections of `entry` go to.
pub fn ports_asked(
    load: &LoadSpec,
    entry: &MixEntry,
    loading: &[&PortConfig],
) -> std::collections::BTreeSet<u16> {
    let of_ports =
        loading.iter().flat_map(|port| &port.targets).filter(|_| entry.targets.is_empty());
    load.targets_of(entry).iter().chain(of_ports).map(SocketAddr::port).collect()
}
