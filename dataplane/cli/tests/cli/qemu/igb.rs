//! DPDK's igb driver on the Intel 82576, from a bare server on. tidemark has a worker on each of two queues.

use std::io::Read;

use super::machine::{HUGEPAGES, Machine, NIC};
use crate::ace::Download;
use crate::bed::{V4, V6, isolated};
use crate::linux::{MB, connect, echo, echo_server, pattern};
use crate::process::{Ended, shell};

/// Checks a run that had connections enough for both queues.
#[track_caller]
fn assert_spread_and_offloaded(results: &Ended) {
    eprintln!("{}\n{}", results.field("port"), results.field("workers"));
    assert_eq!(results.status, Some(0));
    assert_eq!(results.field("port.driver"), "net_e1000_igb");
    for feature in ["rss", "checksum_offload", "tso"] {
        assert_eq!(results.field(&format!("port.{feature}")), true, "{feature}");
    }
    let some =
        "workers.0.connections workers.1.connections packets.aggregates port.rss_hashes_checked";
    for counter in some.split(' ') {
        assert!(results.count(counter) > 0, "{counter}");
    }
    let none = "packets.handed_over port.rss_hashes_wrong integrity_errors mbufs.leaked \
                drops.bad_checksum drops.port_tx_error";
    for counter in none.split_whitespace() {
        assert_eq!(results.count(counter), 0, "{counter}");
    }
    let errors = shell("nstat -saz TcpInCsumErrors IpExtInCsumErrors | grep Csum");
    assert!(errors.lines().all(|line| line.split_whitespace().nth(1) == Some("0")), "{errors}");
}

/// Follows docs/nics.md, and meets each obstacle on the way.
fn from_a_bare_server(machine: &mut Machine) {
    let port = format!("--port {NIC}");
    machine.assert_refused("--port 0000:7f:00.0", "does not exist");
    machine.assert_refused(&port, "is bound to the kernel driver igb; run:");
    let refusal = machine.guest.run(&format!(
        "ip link set eth0 up; ip route add default dev eth0
         if nic bind {NIC}; then exit 1; fi; ip link set eth0 down"
    ));
    assert!(refusal.contains("carries the default route"), "{refusal}");
    machine.guest.run(&format!("nic bind {NIC}"));

    machine.assert_refused(&port, "of hugepages, and 0 MB are free; run: echo");
    assert!(machine.guest.run("! tidemark doctor").contains("lack  hugepages"));
    machine.guest.run(&format!("echo 16 > {HUGEPAGES}"));
    machine.assert_refused(&port, "of hugepages, and 32 MB are free; run: echo");
    eprint!("{}", machine.guest.run(&format!("echo 256 > {HUGEPAGES}; tidemark doctor")));

    machine.assert_refused(&format!("{port} --connections 100M"), "of memory, and");
    machine.assert_refused(&format!("{port} --cores 0-2"), "core 2 does not exist");
    let crowd = format!("--cores {} --connections 1 --set offloads=false", ["0"; 17].join(","));
    machine.assert_refused(&format!("{port} {crowd}"), "16 queue pairs, too few for 17 workers");
}

fn as_a_server(machine: &mut Machine) {
    machine.serve("--cores 0,1");
    for family in [V4, V6] {
        (0..32).for_each(|_| echo(family.ours_at(7), 1000));
        echo(family.ours_at(7), 3 * MB);
    }
    Download::run().assert_right();

    let (mut stream, mut received) = (connect(V4.ours_at(19)), vec![0; 10 * MB]);
    stream.read_exact(&mut received[..MB]).unwrap();
    for (state, line) in [("off", "lost its link"), ("on", "has its link again")] {
        let _monitor = machine.set_link(state);
        machine.await_line(line);
    }
    stream.read_exact(&mut received[MB..]).unwrap();
    assert!(received == pattern(10 * MB));
    drop(stream);

    let results = machine.stop("TERM");
    assert_spread_and_offloaded(&results);
    assert_eq!(results.field("port.tso_keeps_cwr"), false);
    assert_eq!(results.count("port.link_losses"), 1);
}

/// This NIC clears CWR after an aggregate's first segment, so the check of ACE must be able to fail.
fn with_a_trust_that_is_misplaced(machine: &mut Machine) {
    machine.serve("--cores 0,1 --set tso_keeps_cwr=on");
    let invented = Download::run().invented();
    eprintln!("trusted with CWR, the NIC's segments report {invented} marks that were never made");
    assert!(invented > 0);
    // The next run must start even so.
    machine.stop("KILL");
}

fn as_a_client(machine: &mut Machine) {
    echo_server();
    for (family, cores) in [(V4, "0,1"), (V6, "0,1"), (V4, "0,1,1")] {
        machine.start(&format!(
            "load --port {NIC} --cores {cores} {} --target {} --size 100kB --verify --connections 16 \
             --requests-per-connection 3 --set load.reconnect=false --duration 100s --timeout 100s \
             --progress off",
            family.addr(),
            family.linux_at(7)
        ));
        let results = machine.finish();
        assert_spread_and_offloaded(&results);
        assert_eq!(results.answered(), 48);
    }
}

#[test]
#[ignore = "it needs QEMU: make test-nic"]
fn igb_spreads_flows_and_cuts_aggregates_with_ace_intact() {
    isolated(&["busybox", "nft", "nstat", "tshark"], || {
        let mut machine = Machine::boot("igb", "igb");
        from_a_bare_server(&mut machine);
        as_a_server(&mut machine);
        with_a_trust_that_is_misplaced(&mut machine);
        as_a_client(&mut machine);
        assert!(machine.guest.run(&format!("nic restore {NIC}")).contains("is bound to igb"));
    });
}
