//! Each failure of a port is one sentence, with its cause.

use std::time::Duration;

use tidemark_dpdk::{Eal, PortConfig, Role};

use crate::support::*;

fn refused(config: PortConfig, extra: &str, expected: &str) {
    let error = Eal::start(&[config], extra).unwrap_err();
    let sentence = error.to_string();
    assert!(
        sentence.contains(expected) && !sentence.contains('\n') && error.is_usage(),
        "{sentence}"
    );
}

#[test]
fn what_is_wrong_before_dpdk_starts_is_named() {
    alone(|| {
        refused(config("ffff:ff:1f.7", 1), "", "port ffff:ff:1f.7 does not exist");
        refused(config("null", 0), "", "at least one core");
        refused(config("null", 1), "-l 0", "choose cores with --cores");
        refused(
            PortConfig::new("null".parse().unwrap(), vec![99_999]),
            "",
            "core 99999 is not available",
        );
        let mut wide = config("null", 1);
        wide.mtu = 9001;
        refused(wide, "", "an MTU from 576 to 9000");
    });
}

#[test]
fn an_unknown_eal_option_is_quoted() {
    alone(|| refused(config("null", 1), "--bogus", "--eal \"--bogus\""));
}

#[test]
fn a_stray_eal_word_is_not_ignored() {
    alone(|| refused(config("null", 1), "bogus", "not an option"));
}

#[test]
fn too_little_memory_says_how_much_is_needed() {
    alone(|| refused(config("null", 1), "--no-huge -m 8", "too little memory for the 15 MB"));
}

#[test]
fn an_unknown_driver_is_refused_in_dpdks_own_words() {
    alone(|| {
        refused(
            config("vdev:net_bogus0", 1),
            "",
            "cannot be opened (failed to parse device \"net_bogus0\")",
        )
    });
}

#[test]
fn a_file_in_the_place_of_a_memif_socket_is_left_alone() {
    alone(|| {
        let file = tempfile::NamedTempFile::new().unwrap();
        refused(config(&format!("memif:{}", file.path().display()), 1), "", "choose another path");
        assert!(file.path().is_file());
    });
}

#[test]
fn a_memif_client_gives_up_on_a_missing_server() {
    alone(|| {
        let directory = tempfile::tempdir().unwrap();
        let mut client = config(&format!("memif:{}/memif", directory.path().display()), 1);
        (client.role, client.patience) = (Role::Client, Duration::from_millis(50));
        let error = Eal::start(&[client], "").unwrap_err();
        assert!(error.to_string().contains("found no server") && !error.is_usage(), "{error}");
    });
}

#[test]
fn a_reset_that_a_driver_reports_is_the_ports_failure() {
    // What a driver uses to raise an event.
    unsafe extern "C" {
        static mut rte_eth_devices: u8;
        fn rte_eth_dev_callback_process(device: *mut u8, event: u32, result: *mut u8) -> i32;
    }
    alone(|| {
        let (_eal, ports) = Eal::start(&[config("null", 1)], "").unwrap();
        assert_eq!(ports[0].monitor().failure(), None);
        let reset = dpdk_sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RESET;
        // SAFETY: the port is the first in DPDK's table, and this event has no result.
        unsafe {
            rte_eth_dev_callback_process(&raw mut rte_eth_devices, reset, std::ptr::null_mut())
        };
        assert!(ports[0].monitor().failure().unwrap().to_string().contains("port null was reset"));
    });
}
