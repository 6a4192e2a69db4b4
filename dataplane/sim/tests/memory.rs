//! The simulator's own memory for each flow. The test has its process to itself, so that the peak
//! is its own.

use std::net::SocketAddr;

use tidemark_sim::{Flow, Link, Path, Simulation};
use tidemark_stack::{App, Conn, Host, Instant, Profile, Span};

const FLOWS: usize = 1000;
const PORT: u16 = 9;

/// Sends without end to a server, or with none, discards what it is sent. It records nothing.
struct Bulk(Option<SocketAddr>);

impl App for Bulk {
    type Data = ();

    fn start(&mut self, host: &mut Host<()>) {
        match self.0 {
            Some(server) => drop(host.connect(server, Profile(0), ()).unwrap()),
            None => host.listen(PORT, Profile(0)),
        }
    }

    fn connect(&mut self, conn: &mut Conn<()>) {
        assert!(conn.send_cycle(&[0; 4096], 0, 1 << 40));
    }

    fn data(&mut self, _: &mut Conn<()>, bytes: &[u8]) -> usize {
        bytes.len()
    }
}

fn peak_kilobytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse().unwrap()
}

#[test]
fn a_thousand_busy_flows_take_under_300_kilobytes_each() {
    let mut link = Link::default();
    (link.rate, link.delay) = (Some(1_000_000_000), Span::from_millis(10));
    let mut sim = Simulation::new(&Path::symmetric(link), 1).unwrap();
    let (flow, before) = (Flow::default(), peak_kilobytes());
    for index in 0..FLOWS {
        let server = SocketAddr::new(flow.server_ip(index), PORT);
        sim.add_flow(&flow, Bulk(Some(server)), Bulk(None)).unwrap();
    }
    sim.run_until(Instant::ZERO + Span::from_secs(5));
    assert!((0..FLOWS).all(|flow| sim.sample(flow).delivered > 0));
    let each = (peak_kilobytes() - before) / FLOWS;
    println!("{each} kB for each flow");
    assert!(each < 300);
}
