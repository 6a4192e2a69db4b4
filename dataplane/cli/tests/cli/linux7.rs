//! AccECN against Linux 7: the host's kernel if that has AccECN, and with `make test-linux7`, in QEMU.
//!
//! The host routes between tidemark's tap and the guest's link, and marks and counts with nftables.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;

use serde_json::Value;

use crate::ace;
use crate::bed::{Family, V4, V6, excuse, isolated, make_tap, serve_on_tap, works};
use crate::guest::Guest;
use crate::linux::{MB, connect, noise};
use crate::nftables::{self, Rule};
use crate::process::{Ended, Tidemark, shell};

const TEST: &str = "linux7::accecn_agrees_with_the_hosts_kernel_on_every_mark";
/// With this set, [`TEST`] is Linux's end in the guest: it listens, or connects to the address given.
const PEER: &str = "TIDEMARK_TEST_PEER";
/// A segment that is sent twice may be marked twice and accepted once, so no timer may fire early.
const PATIENT: &str = "--set tcp.rto_min=20s --set tcp.pto_min=20s";

/// Packets, and the payload in them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Marks {
    packets: u64,
    bytes: u64,
}

/// Prints the marks that the kernel has received, then those that it was told of.
fn print_counters(stream: &TcpStream) {
    let mut info = [0u32; 70];
    let (into, mut len) = (info.as_mut_ptr().cast(), size_of_val(&info) as u32);
    // SAFETY: `info` has room for `len` bytes.
    let code = unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::SOL_TCP, libc::TCP_INFO, into, &mut len)
    };
    assert_eq!((code, len as usize), (0, size_of_val(&info)));
    // The offsets of tcpi_received_ce, _received_ce_bytes, _delivered_ce and _delivered_ce_bytes.
    println!("counters {:?}", [248, 272, 196, 260].map(|offset| info[offset / 4]));
}

fn be_the_peer(order: &str) {
    let mut data = vec![0; MB];
    let stream = match order.parse() {
        Ok(server) => {
            let (mut stream, sent) = (connect(server), noise(7, MB));
            // Further ahead of the echo, it could shut our window, which tshark takes for a warning.
            for (out, back) in sent.chunks(MB / 8).zip(data.chunks_mut(MB / 8)) {
                stream.write_all(out).unwrap();
                stream.read_exact(back).unwrap();
            }
            assert!(data == sent, "the echo differs");
            stream
        }
        Err(_) => {
            let listener = TcpListener::bind(("::", 7)).unwrap();
            println!("listening");
            let mut stream = listener.accept().unwrap().0;
            stream.read_exact(&mut data).unwrap();
            stream.write_all(&data).unwrap();
            assert_eq!(stream.read(&mut data).unwrap(), 0);
            stream
        }
    };
    print_counters(&stream);
}

fn boot_in_qemu() -> Guest {
    shell("ip tuntap add vm0 mode tap");
    // With no offloads on the tap, each packet that nftables counts is one segment.
    Guest::boot(
        "qemu-system-x86_64 -m 512 -device virtio-net-pci,netdev=wire,romfile= \
         -netdev tap,id=wire,ifname=vm0,script=no,downscript=no,vnet_hdr=off",
        "",
        "virtio_net",
    )
}

fn start_on_the_hosts_kernel() -> Guest {
    // A veth queues each packet on the core that sent it, so two cores could reorder the packets.
    // The guest and tidemark inherit this thread's one core.
    let core = *tidemark_dpdk::available_cores().last().unwrap();
    let thread = std::fs::read_link("/proc/thread-self").unwrap();
    shell(&format!("taskset -pc {core} {}", thread.file_name().unwrap().display()));
    let mut guest = Guest::in_namespace("vm0");
    // With no offloads on the veth, each packet that nftables counts is one segment.
    guest.run("ethtool -K eth0 tx off");
    guest
}

/// Routes between `tm0` and the guest's link `vm0`, and turns the guest's AccECN on.
fn set_up(guest: &mut Guest) {
    make_tap();
    shell(
        "set -e
         echo 1 > /proc/sys/net/ipv4/ip_forward
         echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
         ip addr add 198.19.0.1/24 dev vm0
         ip addr add 2001:db8:1::1/64 dev vm0
         ip link set vm0 txqueuelen 4096 up",
    );
    // Through `env`, `ip` is iproute2's and not the one built into BusyBox's shell.
    guest.run(
        "cd /proc/sys/net
         echo 0 > ipv6/conf/eth0/accept_dad
         echo 3 > ipv4/tcp_ecn
         echo 0 > ipv4/tcp_early_retrans
         echo 1 > ipv4/tcp_no_metrics_save
         ip link set eth0 up
         ethtool -K eth0 gro off
         ip addr add 198.19.0.2/24 dev eth0
         ip addr add 2001:db8:1::2/64 dev eth0
         /usr/bin/env ip route add default via 198.19.0.1 rto_min 20s congctl cubic
         /usr/bin/env ip route add default via 2001:db8:1::1 rto_min 20s congctl cubic",
    );
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Client,
    Server,
}

/// Which of each direction's ECN-capable packets are marked. The last ones never are, so that every
/// mark is fed back before the connection ends.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Spacing {
    Apart,
    BackToBack,
}

struct Case {
    role: Role,
    options: bool,
    spacing: Spacing,
    family: Family,
}

impl Case {
    fn ip(&self) -> (&'static str, u64) {
        if self.family.ours_at(0).is_ipv4() { ("ip", 20) } else { ("ip6", 40) }
    }

    /// Returns the rules for the way to tidemark, and for the way to Linux.
    fn mark(&self) -> [Rule; 2] {
        let chosen: Vec<_> = match self.spacing {
            Spacing::Apart => (1..=40).map(|mark| (15 * mark).to_string()).collect(),
            Spacing::BackToBack => vec!["300-339".into()],
        };
        let chosen = format!("meta l4proto tcp numgen inc mod 100000 {{ {} }}", chosen.join(","));
        let ip = self.ip().0;
        ["vm0", "tm0"].map(|from| {
            let rule = nftables::mark("forward", self.family, &format!("iifname {from} {chosen}"));
            // A counter has whole packets, so there is one for each length of header.
            let counters = (5..=15).map(|words| {
                format!("add rule inet bed forward iifname {from} {ip} ecn ce tcp doff {words} counter\n")
            });
            shell(&format!("nft '{}'", counters.collect::<String>()));
            rule
        })
    }

    /// What nftables marked on the way to tidemark, and on the way to Linux.
    fn marked(&self) -> [Marks; 2] {
        let listing: Value =
            serde_json::from_str(&shell("nft -j list chain inet bed forward")).unwrap();
        let rules = listing["nftables"].as_array().unwrap().iter();
        let counters =
            rules.filter_map(|item| item["rule"]["expr"].as_array()?.last()?.get("counter"));
        let mut marks = [Marks::default(); 2];
        for (index, counter) in counters.enumerate() {
            let [packets, bytes] = ["packets", "bytes"].map(|name| counter[name].as_u64().unwrap());
            let headers = self.ip().1 + 4 * (5 + index as u64 % 11);
            marks[index / 11].packets += packets;
            marks[index / 11].bytes += bytes - packets * headers;
        }
        marks
    }

    /// Has a megabyte echoed. Returns our results, and Linux's counters.
    fn exchange(&self, guest: &mut Guest) -> (Ended, [Marks; 2]) {
        // CUBIC would fall to one segment under marks back to back, and then wait for a timeout.
        let congestion = if self.spacing == Spacing::Apart { "cubic" } else { "dctcp" };
        let flags = format!(
            "--gateway {} {PATIENT} --set tcp.accecn_option={} --set tcp.congestion={congestion} \
             --pcap run.pcap",
            self.family.linux, self.options
        );
        guest.run(&format!(
            "echo {} > /proc/sys/net/ipv4/tcp_ecn_option",
            2 * u8::from(self.options)
        ));
        let peer = |order| format!("{PEER}={order} tests --exact {TEST} --nocapture");
        let (results, printed) = if self.role == Role::Server {
            let server = serve_on_tap(&flags);
            let printed = guest.run(&peer(self.family.ours_at(7).to_string()));
            (server.stop(), printed)
        } else {
            guest.start(&peer("listen".into()));
            guest.await_line("listening");
            let address = if self.ip().0 == "ip" { "198.19.0.2" } else { "2001:db8:1::2" };
            let load = Tidemark::start(&format!(
                "load --port tap:tm0 {} --target {} {flags} --size {MB} --verify --connections 1 \
                 --requests-per-connection 1 --set load.reconnect=false --duration 50s --timeout 50s",
                self.family.addr(),
                SocketAddr::new(address.parse().unwrap(), 7),
            ));
            (load.succeed(), guest.succeed())
        };
        let counters = printed.lines().find_map(|line| line.split_once("counters ")).unwrap().1;
        let [a, b, c, d] = serde_json::from_str(counters).unwrap();
        (results, [Marks { packets: a, bytes: b }, Marks { packets: c, bytes: d }])
    }

    fn check_capture(&self, results: &Ended, marked: Marks) {
        let file = results.folder.path().join("run.pcap");
        let ours = format!("{}.src == {}", self.ip().0.replace('6', "v6"), self.family.ours);
        let frames = |filter: &str| {
            let checks = "-o tcp.check_checksum:TRUE -o ip.check_checksum:TRUE";
            shell(&format!("tshark -n -r {} {checks} -Y '{ours} && ({filter})'", file.display()))
        };
        // A full window is the peer's doing.
        let warned =
            "_ws.malformed || (_ws.expert.severity >= warning && !tcp.analysis.window_full)";
        assert_eq!(frames(warned), "");
        // A client's first ACK has the handshake encoding. After it, ACE steps through every mark.
        let segments = ace::captured(results, &format!("{ours} && (tcp.seq > 1 || tcp.ack > 1)"));
        assert_eq!(ace::reported(&segments), 40);
        // ECEB ends at the marked bytes, which are none if every mark fell on a pure ACK.
        let last = if self.options { marked.bytes } else { 0 };
        assert_eq!(frames(&format!("tcp.options.acc_ecn.eceb > {last}")), "");
        let reached = frames(&format!("tcp.options.acc_ecn.eceb == {last}"));
        assert_eq!(reached.is_empty(), !self.options);
    }

    fn run(&self, guest: &mut Guest) {
        let rules = self.mark();
        let (results, [linux_received, linux_fed_back]) = self.exchange(guest);
        assert_eq!(rules.map(|rule| rule.assert_worked()), [40, 40]);
        let [to_us, to_linux] = self.marked();
        nftables::check_and_remove();
        let ours = |what: &str| Marks {
            packets: results.count(&format!("ecn.ce_{what}")),
            bytes: results.count(&format!("ecn.ce_bytes_{what}")),
        };
        eprintln!(
            "{:?} over {}, options {}, marks {:?}\n  \
             to us    {to_us:?}: we counted {:?}, Linux learnt {linux_fed_back:?}\n  \
             to Linux {to_linux:?}: it counted {linux_received:?}, we learnt {:?}",
            self.role,
            self.ip().0,
            self.options,
            self.spacing,
            ours("received"),
            ours("fed_back"),
        );
        assert_eq!((to_us.packets, to_linux.packets), (40, 40));
        assert_eq!(results.count("ecn.connections.accecn"), 1);
        assert_eq!(ours("received"), to_us);
        for (fault, count) in results.field("ecn.faults").as_object().unwrap() {
            assert_eq!(*count, u64::from(fault == "option_absent" && !self.options), "{fault}");
        }
        // Back to back, Linux may let its own ACE wrap, and passes over ACKs that acknowledge nothing.
        if self.spacing == Spacing::Apart {
            assert_eq!((linux_received, ours("fed_back").packets), (to_linux, 40));
            // With no option to tell, it may take an ACK of eight segments or more to hide a wrap.
            let invented = linux_fed_back.packets - 40;
            assert_eq!(if self.options { invented } else { invented % 8 }, 0);
        }
        if self.options {
            assert_eq!(
                (linux_fed_back.bytes, ours("fed_back").bytes),
                (to_us.bytes, to_linux.bytes)
            );
        }
        self.check_capture(&results, to_us);
    }
}

fn agrees_on_every_mark(mut guest: Guest) {
    set_up(&mut guest);
    for role in [Role::Server, Role::Client] {
        for options in [true, false] {
            for (spacing, family) in [(Spacing::Apart, V4), (Spacing::BackToBack, V6)] {
                Case { role, options, spacing, family }.run(&mut guest);
            }
        }
    }
}

/// Whether a fresh namespace takes classic ECN and refuses AccECN. Without root it is false, and
/// [`isolated`] names that lack.
fn host_lacks_accecn() -> bool {
    works("unshare --net sh -c 'cd /proc/sys/net/ipv4 && echo 1 > tcp_ecn && ! echo 3 > tcp_ecn'")
}

#[test]
fn accecn_agrees_with_the_hosts_kernel_on_every_mark() {
    if let Ok(order) = std::env::var(PEER) {
        return be_the_peer(&order);
    }
    if host_lacks_accecn() {
        return excuse(&format!(
            "Linux {} has no AccECN (net.ipv4.tcp_ecn refuses 3); make test-linux7 runs this in QEMU",
            shell("uname -r").trim()
        ));
    }
    isolated(&["ethtool", "nft", "taskset", "tshark"], || {
        agrees_on_every_mark(start_on_the_hosts_kernel());
    });
}

#[test]
#[ignore = "it needs QEMU: make test-linux7"]
fn accecn_agrees_with_linux_7_on_every_mark() {
    isolated(&["qemu-system-x86_64", "busybox", "ethtool", "nft", "tshark"], || {
        agrees_on_every_mark(boot_in_qemu());
    });
}
