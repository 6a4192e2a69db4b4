//! Several ports in one process, and a link that goes down.

use std::io::Read;

use crate::bed::{SERVICES, V4, isolated, make_tap, serve_on_tap};
use crate::linux::{MB, connect, echo, echo_server, pattern};
use crate::process::{Tidemark, file, run, shell};

const TWO_PORTS: &str = r#"
    [[ports]]
    port = "tap:tm0"
    addr = "198.18.0.2/24"
    target = "198.18.0.1:7"
    [[ports]]
    port = "tap:tm1"
    addr = "198.19.0.2/24"
    target = "198.19.0.1:7"
"#;

fn make_taps() {
    make_tap();
    shell("ip tuntap add tm1 mode tap multi_queue && ip addr add 198.19.0.1/24 dev tm1");
}

#[test]
fn a_server_answers_on_each_of_its_ports() {
    isolated(&[], || {
        make_taps();
        let ports = file(TWO_PORTS.as_bytes());
        let server = Tidemark::serve(&format!("--config {} {SERVICES}", ports.display()));
        for address in ["198.18.0.2:7", "198.19.0.2:7", "198.19.0.2:7"] {
            echo(address.parse().unwrap(), MB);
        }
        let results = server.stop();
        assert_eq!(results.field("ports.1.name"), "tap:tm1");
        assert_eq!(
            [0, 1].map(|port| results.count(&format!("workers.{port}.connections"))),
            [1, 2]
        );
    });
}

#[test]
fn a_load_is_shared_among_the_workers_of_all_ports_each_with_its_own_target() {
    isolated(&[], || {
        make_taps();
        echo_server();
        let (ports, core) = (file(TWO_PORTS.as_bytes()), tidemark_dpdk::available_cores()[0]);
        let results = Tidemark::start(&format!(
            "load --config {} --set ports.1.cores={core},{core} --connections 12 --verify \
             --requests-per-connection 5 --set load.reconnect=false --duration 50s",
            ports.display()
        ))
        .succeed();
        assert_eq!(results.answered(), 60);
        assert_eq!([0, 1, 2].map(|it| results.count(&format!("workers.{it}.connections"))), [4; 3]);
    });
}

#[test]
fn a_mistake_in_any_port_is_refused() {
    let ports = file(TWO_PORTS.as_bytes());
    let check = |set| run(&format!("check {} --set load.size=1 --set {set}", ports.display()));
    assert_eq!(check("ports.1.mtu=1400").status, Some(0));
    check("ports.1.target=198.18.0.1:7").assert_refused("outside 198.19.0.2/24");
    check("ports.1.target=198.19.0.9-198.19.0.255:7").assert_refused("broadcast address");
    check("ports.1.port=none").assert_refused("ports.1.port");
    check("mtu=1400").assert_refused("every port is in [[ports]]");
}

#[test]
fn a_lost_link_is_reported_and_its_connections_resume() {
    isolated(&[], || {
        let mut server = serve_on_tap("");
        let (mut stream, mut received) = (connect(V4.ours_at(19)), vec![0; 20 * MB]);
        stream.read_exact(&mut received[..MB]).unwrap();
        shell("ip link set tm0 down");
        server.await_line("port tap:tm0 lost its link");
        shell("ip link set tm0 up");
        server.await_line("port tap:tm0 has its link again");
        stream.read_exact(&mut received[MB..]).unwrap();
        assert!(received == pattern(20 * MB));
        drop(stream);
        assert_eq!(server.stop().count("port.link_losses"), 1);
    });
}
