//! Ports on kernel interfaces, each test in its own network namespace.

use tidemark_dpdk::Eal;

use crate::support::*;

fn veth(mtu: u16) {
    run(&format!("ip link add near mtu {mtu} type veth peer name far mtu {mtu}"));
    run("ip link set near up");
    run("ip link set far up");
}

fn carry(specs: [&str; 2], mtu: u16) {
    let mut configs = specs.map(|spec| config(spec, 2));
    configs.iter_mut().for_each(|config| config.mtu = mtu);
    let (eal, mut ports) = Eal::start(&configs, "").unwrap();
    assert!(eal.notices().iter().any(|notice| notice.contains("ethtool -K")));
    let (mut near, mut far) = (ports[0].take_queues(), ports[1].take_queues());
    exchange(&mut near, &mut far, usize::from(mtu) + 14);
    exchange(&mut far, &mut near, 60);
    drop((near, far));
    eal.shutdown(ports).unwrap();
}

#[test]
fn af_packet_carries_jumbo_frames_with_two_workers() {
    in_namespace(|| {
        veth(9000);
        carry(["af_packet:near", "af_packet:far"], 9000);
    });
}

#[test]
fn af_xdp_lets_two_workers_share_its_one_queue() {
    in_namespace(|| {
        veth(1500);
        carry(["af_xdp:near", "af_packet:far"], 1500);
    });
}

#[test]
fn a_tap_has_its_own_address_no_offloads_and_is_gone_after_shutdown() {
    in_namespace(|| {
        let (eal, mut ports) =
            Eal::start(&[config("tap:near", 2), config("tap:far", 2)], "").unwrap();
        let shown =
            || std::process::Command::new("ip").args(["link", "show"]).output().unwrap().stdout;
        let capabilities = ports[0].capabilities();
        assert!(!String::from_utf8(shown()).unwrap().contains(&capabilities.mac.to_string()));
        assert!(!capabilities.tcp_checksum && ports[0].rss().is_none());
        run("ip link add bridge0 up type bridge");
        run("ip link set near master bridge0");
        run("ip link set far master bridge0");
        let (mut near, mut far) = (ports[0].take_queues(), ports[1].take_queues());
        exchange(&mut near, &mut far, 1514);
        drop((near, far));
        eal.shutdown(ports).unwrap();
        assert!(!String::from_utf8(shown()).unwrap().contains("near"));
    });
}

#[test]
fn an_interface_that_is_missing_down_or_too_narrow_is_explained() {
    in_namespace(|| {
        let refusal = || Eal::start(&[config("af_packet:near", 1)], "").unwrap_err().to_string();
        assert_eq!(refusal(), "port af_packet:near names no interface; list them with: ip link");
        veth(1400);
        assert!(refusal().ends_with("run: ip link set near mtu 1500"));
        run("ip link set near down");
        assert!(refusal().ends_with("run: ip link set near up"));
    });
}
