//! `run`: a load and its server in one process, with Linux between them.

use crate::bed::{isolated, turn};
use crate::device::{TOOLS, cable, counter, forward, settings, through};
use crate::process::{Ended, Tidemark, file, run, shell};

/// Checks that the run succeeded, and that the device lost nothing.
#[track_caller]
fn assert_whole(ended: &Ended) {
    assert_eq!(ended.status, Some(0));
    for passage in ["connections", "bytes.to_server", "bytes.to_load"] {
        let [entered, left] =
            ["in", "out"].map(|end| ended.count(&format!("device.{passage}.{end}")));
        assert!(entered > 0 && entered == left, "{passage}");
    }
}

#[test]
fn both_sides_count_what_a_router_with_conntrack_and_nat_counts() {
    isolated(TOOLS, || {
        cable();
        forward("ct state invalid counter name hits drop");
        shell(
            "nft 'add counter ip box flows; add counter ip box up; add counter ip box down
                  add counter ip box strays
                  add rule ip box through ip saddr != 198.19.0.0/24 iifname r0 counter name strays
                  add rule ip box through iifname r0 counter name up
                  add rule ip box through iifname r1 counter name down
                  add chain ip box nat { type nat hook postrouting priority 100; }
                  add rule ip box nat oifname r1 counter name flows masquerade'",
        );
        let ended = through(
            "run --path /bytes/5000 --verify -c 20 -n 2000 --rate 2k --requests-per-connection 4",
            "",
        );
        assert_whole(&ended);
        assert_eq!((ended.answered(), ended.count("payload.verified")), (2000, 2000 * 5000));
        assert_eq!(ended.count("server.requests.completed"), 2000);
        assert_eq!([counter("hits"), counter("strays")], [[0; 2]; 2]);
        // NAT sees the first packet of each connection.
        assert_eq!(
            ["", "server."].map(|side| ended.count(&format!("{side}connections.opened"))),
            [counter("flows")[0]; 2]
        );
        // ARP is all that the router does not forward.
        for (name, sender, receiver) in [("up", "", "server."), ("down", "server.", "")] {
            let [packets, bytes] = counter(name);
            let arp = ended.count(&format!("{receiver}packets.rx")) - packets;
            assert!(
                arp < 20 && ended.count(&format!("{sender}packets.tx")) - packets < 20,
                "{name}"
            );
            let frames = ended.count(&format!("{receiver}packets.rx_bytes"));
            assert!((frames - bytes - 14 * packets) < 200 * arp + 1, "{name}");
        }
        assert_eq!(ended.field("targets").as_array().unwrap().len(), 8, "the servers' pool");
        assert!(ended.stdout.contains("every connection and byte came out"));
    });
}

#[test]
fn what_a_router_drops_resets_or_changes_is_reported() {
    isolated(TOOLS, || {
        cable();
        let load = "run --workload crr -n 400 --rate 1k -c 400 --timeout 900ms";
        let every_tenth = "numgen inc mod 10 == 0 counter name hits";
        forward(&format!("tcp flags syn / syn,ack {every_tenth} drop"));
        let dropped = through(load, "");
        assert_eq!((dropped.count("device.connections.lost"), counter("hits")[0]), (40, 40));

        forward(&format!("iifname r0 tcp flags & psh == psh {every_tenth} reject with tcp reset"));
        let (reset, hits) = (through(load, ""), counter("hits")[0]);
        assert_eq!(
            (reset.count("device.resets.to_load"), reset.count("device.resets.to_server")),
            (hits, 0)
        );
        assert_eq!(
            reset.count("device.bytes.to_server.lost"),
            64 * reset.count("requests.errors.reset")
        );
        assert!(hits >= 40 && reset.stdout.contains("resets that neither side sent"));

        forward("iifname r1 ip ecn ect0 counter name hits ip ecn set ce");
        let (marked, hits) = (through(load, ""), counter("hits")[0]);
        assert!(hits >= 400 && marked.count("device.ecn.marked.to_load") == hits);
        assert_eq!(marked.count("device.ecn.marked.to_server"), 0);

        // A SYN proxy answers for the server, and knows nothing of ECN.
        forward("iifname r0 ct state invalid,untracked synproxy mss 1460 wscale 7 timestamp");
        shell(
            "echo 0 > /proc/sys/net/netfilter/nf_conntrack_tcp_loose
             nft 'add chain ip box raw { type filter hook prerouting priority -300; }
                  add rule ip box raw iifname r0 tcp flags syn notrack'",
        );
        let stripped = through(load, "");
        assert_whole(&stripped);
        assert_eq!(stripped.count("device.ecn.downgraded"), 400);
    });
}

#[test]
fn resets_that_the_load_sends_are_not_put_down_to_the_device() {
    isolated(TOOLS, || {
        cable();
        let ended = through("run --workload crr -n 200 --rate 1k --close reset", "");
        assert_eq!((ended.status, ended.count("server.tcp.resets_received")), (Some(0), 200));
        assert_eq!(
            (ended.count("device.resets.to_server"), ended.count("device.resets.to_load")),
            (0, 0)
        );
    });
}

#[test]
fn one_file_serves_two_processes_and_each_notes_the_table_that_it_does_not_use() {
    let _turn = turn();
    let socket = format!("memif:@both{}", std::process::id());
    let settings = file(
        format!(
            "[[ports]]\nrole = 'load'\nport = '{socket}'\naddr = '198.18.0.2/24'\n\
             [[ports]]\nrole = 'serve'\nport = '{socket}'\naddr = '198.18.0.1/24'\n\
             [serve]\nlisten = '80=http'\n[load]\nworkload = 'http'\nrequests = 100"
        )
        .as_bytes(),
    );
    let server = Tidemark::serve(&format!("--config {}", settings.display()));
    let load = Tidemark::start(&format!("load --config {}", settings.display())).succeed();
    let server = server.stop();
    assert_eq!((load.answered(), server.answered()), (100, 100));
    assert!(load.stderr.contains(":9: serve: load does not use this table"), "{}", load.stderr);
    assert!(server.stderr.contains("load: serve does not use this table"));
}

#[test]
fn two_ports_that_are_joined_directly_find_each_other() {
    isolated(&[], || {
        shell("ip link add v0 type veth peer name v1 && ip link set v0 up && ip link set v1 up");
        let settings = file(
            b"[[ports]]\nrole = 'serve'\nport = 'af_packet:v0'\naddr = '2001:db8::1/64'\n\
              [[ports]]\nrole = 'load'\nport = 'af_packet:v1'\naddr = '2001:db8::2/64'",
        );
        let ended =
            Tidemark::start(&format!("run {} --workload https -c 4 -n 100", settings.display()))
                .succeed();
        assert_whole(&ended);
        assert_eq!(
            (ended.answered(), ended.field("server.ports.0.name").as_str()),
            (100, Some("af_packet:v0"))
        );
    });
}

#[test]
fn a_file_that_cannot_run_both_sides_is_refused() {
    let port = |role: &str, last: u8| {
        format!("[[ports]]\n{role}\nport = 'tap:t{last}'\naddr = '198.18.0.{last}/24'\n")
    };
    let (load, serve) = (port("role = 'load'", 1), port("role = 'serve'", 2));
    for (text, complaint) in [
        (load.clone(), "both sides need a port"),
        (format!("{load}{}", port("", 2)), "ports.1.role: it is missing"),
        (format!("{load}{}", port("role = 'server'", 2)), "expected one of load, serve"),
        (format!("{load}{serve}target = '198.18.0.9:80'"), "opens no connections"),
        (format!("{load}{serve}[serve]\nlisten = '80=http'"), "no service answers rr"),
        (
            format!("{load}{}", serve.replace("198.18.0.2/24", "2001:db8::2/64")),
            "no IP version in common",
        ),
        (format!("{load}{}", serve.replace("198.18.0.", "198.18.1.")), "--gateway"),
    ] {
        let text = file(text.as_bytes());
        run(&format!("run {}", text.display())).assert_refused(complaint);
    }
    let example = settings("");
    let checked = run(&format!("check {}", example.display()));
    assert!(checked.status == Some(0) && checked.stderr.is_empty());
}
