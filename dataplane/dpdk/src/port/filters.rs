//! Which frames a started port lets in: its Ethernet address, multicast groups and VLAN.

use dpdk_sys as sys;
use tidemark_stack::Mac;

use super::ethdev::Ethdev;
use super::features::Features;
use crate::PortConfig;
use crate::error::Result;

/// The groups that are joined one by one. Linux's ice and i40e give an untrusted VF 18 filters in all.
const MOST_GROUPS_OF_VF: usize = 16;
const MOST_GROUPS: usize = 64;
const TRUST: &str = "on its host run: ip link set PF vf N trust on spoofchk off";

/// Sets the filters, and returns the address that the stack answers to.
pub(crate) fn program(
    ethdev: &mut Ethdev,
    config: &PortConfig,
    features: &Features,
    notices: &mut Vec<String>,
) -> Result<Mac> {
    let mac = choose_mac(ethdev, config, features, notices)?;
    if !features.quirks.emulates_offloads {
        notices.extend(join_groups(ethdev, config, features));
    }
    let filters_vlans = features.conf.rx_offloads & sys::TM_RX_OFFLOAD_VLAN_FILTER != 0;
    if let Some(id) = config.vlan.filter(|_| filters_vlans) {
        ethdev.step(&format!("receive VLAN {id}"), |driver| driver.add_vlan(id))?;
    }
    Ok(mac)
}

fn choose_mac(
    ethdev: &mut Ethdev,
    config: &PortConfig,
    features: &Features,
    notices: &mut Vec<String>,
) -> Result<Mac> {
    let own = ethdev.step("tell its address", |driver| driver.mac())?;
    if features.driver == "net_tap" {
        // The kernel's end of a tap has the port's address, so ours must be another.
        let [a, b, c, d, e, f] = own.0;
        return Ok(config.mac.unwrap_or(Mac([a | 0x02, b, c, d, e, f ^ 0x01])));
    }
    let Some(mac) = config.mac.filter(|mac| *mac != own) else { return Ok(own) };
    let is_nic = config.spec.is_nic();
    if is_nic && ethdev.driver().set_mac(mac).is_ok() {
        ethdev.former_mac = Some(own);
        return Ok(mac);
    }
    let what = format!("receive for {mac}, so leave mac unset to use its own {own}");
    ethdev.step(&what, |driver| match driver.enable_promiscuous() {
        // A virtual port with no promiscuous mode has no filter either.
        Err(code) if code == -libc::ENOTSUP && !is_nic => Ok(()),
        outcome => outcome,
    })?;
    if features.quirks.is_vf {
        notices.push(format!(
            "port {} refused {mac} as its address, and receives for it only if the VF is trusted; {TRUST}",
            ethdev.name()
        ));
    }
    Ok(mac)
}

/// Lets neighbour solicitations in. Returns a notice if some may be kept out.
fn join_groups(ethdev: &Ethdev, config: &PortConfig, features: &Features) -> Option<String> {
    let (driver, is_nic, is_vf) = (ethdev.driver(), config.spec.is_nic(), features.quirks.is_vf);
    // A VF that is not trusted is told that it gets all groups, and gets none, so they are joined by
    // name. The list comes first, since bnxt takes a list to end all-multicast mode.
    let most = if is_vf { MOST_GROUPS_OF_VF } else { MOST_GROUPS };
    let listed = &config.multicast[..config.multicast.len().min(most)];
    let is_listed = is_nic && !listed.is_empty() && driver.set_multicast_list(listed).is_ok();
    let joined = if is_listed { listed.len() } else { 0 };
    let lacks_some = joined < config.multicast.len();
    if (lacks_some || !is_listed) && driver.enable_all_multicast().is_err() && is_nic {
        let _ = driver.enable_promiscuous();
    }
    (is_vf && lacks_some).then(|| {
        format!(
            "port {} joined {joined} of the {} multicast groups of its IPv6 addresses, and the rest hear \
             neighbour discovery only if the VF is trusted; use a routed pool, or {TRUST}",
            ethdev.name(),
            config.multicast.len()
        )
    })
}
