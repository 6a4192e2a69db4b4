//! Linux as a router, in a network namespace of its own, between tidemark and the test's own sockets.
//!
//! ```text
//! af_packet:ours -- 198.18.0.1, 2001:db8::1 [router] 198.18.1.1, 2001:db8:1::1 -- far
//! ```
//!
//! The far side has all of 198.18.2.0/24, and 2001:db8:1::2. The router sends 198.19.0.0/16 and
//! 2001:db8:9::/64 to tidemark's addresses on the link.

use crate::process::{Background, shell, wait_for};

pub const TOOLS: &[&str] = &["nsenter", "ethtool", "nft", "nstat"];
pub const PORT: &str = "--port af_packet:ours";
pub const ROUTER_MAC: &str = "02:00:00:00:00:01";
pub const OUR_MAC: &str = "02:00:00:00:00:02";

/// A network namespace that ends when the value is dropped.
pub struct Namespace(Background);

impl Namespace {
    pub fn new() -> Namespace {
        let holder = Background::start("unshare --net sleep 600");
        let of = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).ok();
        wait_for("the namespace", || of(&holder.0.id().to_string()) != of("self"));
        Namespace(holder)
    }

    /// What `ip link` calls it.
    pub fn id(&self) -> u32 {
        self.0.0.id()
    }

    /// Runs `script`, which has no single quote, inside it.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        shell(&format!("nsenter -t {} -n sh -ec '{script}'", self.id()))
    }
}

pub fn start() -> Namespace {
    let router = Namespace::new();
    router.run(
        "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
         echo 1 > /proc/sys/net/ipv4/ip_forward
         echo 1 > /proc/sys/net/ipv6/conf/all/forwarding",
    );
    shell(&format!(
        "set -e
         ip link add ours address {OUR_MAC} type veth peer name r0 address {ROUTER_MAC} netns {id}
         ip link add far type veth peer name r1 netns {id}
         echo 1 > /proc/sys/net/ipv6/conf/ours/disable_ipv6
         ethtool -K far tx off
         ip link set ours arp off up
         ip link set far up
         ip addr add 198.18.1.2/24 dev far
         ip addr add 2001:db8:1::2/64 dev far nodad
         ip route add local 198.18.2.0/24 dev lo
         ip route add 198.18.0.0/15 via 198.18.1.1
         ip route add 2001:db8::/32 via 2001:db8:1::1",
        id = router.id()
    ));
    router.run(
        "ethtool -K r0 tx off
         ip link set r0 up
         ip link set r1 up
         ip addr add 198.18.0.1/24 dev r0
         ip addr add 2001:db8::1/64 dev r0
         ip addr add 198.18.1.1/24 dev r1
         ip addr add 2001:db8:1::1/64 dev r1
         ip route add 198.18.2.0/24 via 198.18.1.2
         ip route add 198.19.0.0/16 via 198.18.0.2
         ip route add 2001:db8:9::/64 via 2001:db8::2",
    );
    wait_for("the router's addresses", || {
        router.run("ip -6 addr show tentative; ip link | grep NO-CARRIER || true").is_empty()
    });
    router
}
