//! A network namespace for each test, and the addresses inside it.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::nftables;
pub use crate::nftables::{filter, lose};
use crate::process::{Tidemark, shell};

const INSIDE: &str = "TIDEMARK_TEST_NAMESPACE";

/// Workers spin, so tests that start them take turns.
pub fn turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives up on the calling test: a failure in CI, and a loud note elsewhere.
pub fn skip(why: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{} cannot run: {why}", test_name());
    excuse(why);
}

/// Gives up on the calling test for a lack that any host may have: a loud note, in CI too.
pub fn excuse(why: &str) {
    use std::io::Write;
    // Written directly, since the harness swallows what a passing test prints.
    std::io::stderr().write_all(format!("SKIPPED {}: {why}\n", test_name()).as_bytes()).unwrap();
}

/// Whether `script` succeeds.
pub fn works(script: &str) -> bool {
    Command::new("sh").args(["-c", script]).output().unwrap().status.success()
}

fn test_name() -> String {
    std::thread::current().name().unwrap().to_owned()
}

/// Runs the calling test again, in a process with a network namespace of its own, where `body`
/// runs. The namespace and its interfaces end with that process. The test fails if one of its
/// [`nftables`] rules has not done its work.
pub fn isolated(tools: &[&str], body: impl FnOnce()) {
    isolated_for(Duration::from_secs(600), tools, body);
}

/// Whether this is the process that [`isolated`] started.
pub fn is_inside() -> bool {
    std::env::var_os(INSIDE).is_some()
}

/// [`isolated`], for no longer than `limit`.
pub fn isolated_for(limit: Duration, tools: &[&str], body: impl FnOnce()) {
    if is_inside() {
        shell("ip link set lo up && echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad");
        body();
        return nftables::check_and_remove();
    }
    if !works("unshare --net true && test -w /dev/net/tun") {
        return skip("it needs root, for a network namespace and /dev/net/tun");
    }
    if let Some(tool) = tools.iter().find(|tool| !works(&format!("command -v {tool}"))) {
        return skip(&format!("{tool} is not installed"));
    }
    let _turn = turn();
    let output = Command::new("timeout")
        .args(["--kill-after=5", &limit.as_secs().to_string(), "unshare", "--net"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", &test_name(), "--include-ignored", "--nocapture"])
        .env(INSIDE, "1")
        .output()
        .unwrap();
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && stdout.contains("1 passed"), "{stdout}{stderr}");
    eprint!("{stderr}");
}

/// The addresses of one IP version on the link between Linux and tidemark.
#[derive(Clone, Copy)]
pub struct Family {
    pub linux: &'static str,
    pub ours: &'static str,
    pub prefix: u8,
}

pub const V4: Family = Family { linux: "198.18.0.1", ours: "198.18.0.2", prefix: 24 };
pub const V6: Family = Family { linux: "2001:db8::1", ours: "2001:db8::2", prefix: 64 };

impl Family {
    pub fn linux_at(self, port: u16) -> SocketAddr {
        SocketAddr::new(self.linux.parse::<IpAddr>().unwrap(), port)
    }

    pub fn ours_at(self, port: u16) -> SocketAddr {
        SocketAddr::new(self.ours.parse::<IpAddr>().unwrap(), port)
    }

    /// The flag that gives tidemark its address.
    pub fn addr(self) -> String {
        format!("--addr {}/{}", self.ours, self.prefix)
    }
}

/// Gives Linux its addresses on `interface`.
pub fn address_linux(interface: &str) {
    for Family { linux, prefix, .. } in [V4, V6] {
        shell(&format!("ip addr replace {linux}/{prefix} dev {interface} nodad"));
    }
    shell(&format!("ip link set {interface} txqueuelen 4096 up"));
}

/// Makes the tap `tm0` ahead of tidemark, so that Linux is ready for a load's first packet.
pub fn make_tap() {
    shell("ip tuntap add tm0 mode tap multi_queue");
    // Each run ends by setting the link down, which would take its IPv6 address.
    shell("echo 1 > /proc/sys/net/ipv6/conf/tm0/keep_addr_on_down");
    address_linux("tm0");
}

/// Makes a veth pair: `linux`, with Linux's addresses, and `ours`.
pub fn make_veth(mtu: u16) {
    shell(&format!("ip link add linux mtu {mtu} type veth peer name ours mtu {mtu}"));
    // A veth leaves checksums and segmentation undone unless told otherwise.
    shell("ip link set ours up && ethtool -K linux tx off");
    address_linux("linux");
}

/// Serves everything on `port`, in both families.
pub fn serve_on(port: &str, flags: &str) -> Tidemark {
    Tidemark::serve(&format!("--port {port} {} {} {SERVICES} {flags}", V4.addr(), V6.addr()))
}

pub const SERVICES: &str = "--listen 7=echo --listen 9=discard --listen 19=source --listen 80=http";

/// Serves everything on the tap `tm0`, in both families.
pub fn serve_on_tap(flags: &str) -> Tidemark {
    let server = serve_on("tap:tm0", flags);
    address_linux("tm0");
    server
}

/// Starts a load on the tap from [`make_tap`], against Linux's `port`.
pub fn load_on_tap(family: Family, port: u16, flags: &str) -> Tidemark {
    let (addr, target) = (family.addr(), family.linux_at(port));
    Tidemark::start(&format!("load --port tap:tm0 {addr} --target {target} {flags}"))
}

/// Up to `count` of the cores that this process may use, for `--cores`.
pub fn cores(count: usize) -> String {
    let allowed = tidemark_dpdk::available_cores();
    let cores: Vec<_> = allowed.iter().cycle().take(count).map(usize::to_string).collect();
    format!("--cores {}", cores.join(","))
}
