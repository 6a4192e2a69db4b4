//! The experiments behind the figures in `docs/recovery.md` and `docs/ecn.md`. The tests judge their results, and
//! the `figures` example prints them.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

use tidemark_apps::{Load, LoadSpec, Server, Service, ServiceSpec, Workload};
use tidemark_sim::{
    Aqm, Direction, Flow, Link, Loss, Marking, Nic, Path, Port, Simulation, Thinning,
};
use tidemark_stack::tcp::{Config, Congestion, CongestionControl};
use tidemark_stack::wire::tcp::{Header, Segment};
use tidemark_stack::wire::{ethernet, ip};
use tidemark_stack::{App, Conn, Count, Host, Instant, Profile, Span, Worker};

pub type Bulk = Simulation<Load, Server>;

pub fn at(millis: u64) -> Instant {
    Instant::ZERO + Span::from_millis(millis)
}

/// A clean path whose forward direction may have a rate.
pub fn path(megabits: Option<u64>, rtt_millis: u64) -> Path {
    let mut link = Link::default();
    link.delay = Span::from_millis(rtt_millis) / 2;
    let mut path = Path::symmetric(link);
    path.forward.rate = megabits.map(|megabits| megabits * 1_000_000);
    path
}

/// A flow with the same settings at both ends.
pub fn flow(congestion: impl Into<CongestionControl>, adjust: impl FnOnce(&mut Config)) -> Flow {
    let mut flow = Flow::default();
    (flow.limits.connections, flow.limits.time_wait, flow.limits.half_open) = (64, 1024, 64);
    flow.client.congestion_control = Some(congestion.into());
    adjust(&mut flow.client);
    flow.server = flow.client.clone();
    flow
}

/// One connection for each flow, which sends `bytes`, or without end.
pub fn bulk(path: &Path, flows: &[Flow], bytes: Option<u64>) -> Bulk {
    let mut sim = Simulation::new(path, 1).unwrap();
    for (index, flow) in flows.iter().enumerate() {
        let target = SocketAddr::new(flow.server_ip(index), 9);
        let mut load = LoadSpec::new(target, Workload::Send { bytes }, 1);
        (load.reconnect, load.timeout) = (false, None);
        let mut service = ServiceSpec::new(9, Service::Discard);
        service.verify = bytes.is_some();
        sim.add_flow(flow, Load::new(&load, 0, 1).unwrap(), Server::new(&[service]).unwrap())
            .unwrap();
    }
    sim
}

/// Endless flows, measured from `warm_up` to `end` seconds.
pub fn measure(path: &Path, flows: &[Flow], warm_up: u64, end: u64) -> Bulk {
    let mut sim = bulk(path, flows, None);
    sim.run_until(at(warm_up * 1000));
    sim.begin_measurement();
    sim.run_until(at(end * 1000));
    sim
}

/// The segment in a captured frame, and its IP header.
pub fn parse(frame: &[u8]) -> Option<(Segment<'_>, ip::Header)> {
    let (_, packet) = ethernet::Header::parse(frame).ok()?;
    let (header, bytes) = ip::Header::parse_quoted(packet).ok()?;
    (header.protocol == ip::TCP).then_some((Segment::parse(bytes).ok()?, header))
}

/// The segment in a captured frame, and whether a client sent it.
pub fn segment(frame: &[u8]) -> Option<(Segment<'_>, bool)> {
    parse(frame).map(|(segment, header)| (segment, header.source.low() & 3 == 1))
}

/// The segments delivered in each round trip when one packet in `every` is lost, and the model's.
pub fn window_under_loss(congestion: Congestion, every: u64, rtt_millis: u64) -> (f64, f64) {
    let (rtt, p) = (rtt_millis as f64 / 1e3, 1.0 / every as f64);
    let square_root = (1.5 / p).sqrt();
    let model = match congestion {
        // RFC 9438 Figure 8, and the Reno-friendly region below it.
        Congestion::Cubic => square_root.max(1.054 * (rtt / p).powf(0.75)),
        _ => square_root,
    };
    let mut path = path(None, rtt_millis);
    path.forward.loss = Loss::Periodic(every);
    // The response function is that of a flow alone, where §4.7 turns fast convergence off.
    let mut sim = bulk(&path, &[flow(congestion, |tcp| tcp.fast_convergence = false)], None);
    let run_to_loss = |sim: &mut Bulk, losses| {
        while sim.report(Direction::Forward).tally.lost < losses {
            sim.run_until(sim.now() + Span::from_millis(rtt_millis));
            assert!(sim.now() < at(10_000_000), "the flow has stalled");
        }
    };
    run_to_loss(&mut sim, 100);
    sim.begin_measurement();
    run_to_loss(&mut sim, 120);
    let mss = sim.info(0, Direction::Forward).unwrap().mss;
    (sim.goodput(0) / 8.0 * rtt / mss as f64, model)
}

/// The goodputs of two equal flows, a second apart, on 50 Mb/s and 20 ms with a queue of one BDP.
pub fn two_equal_flows(congestion: Congestion) -> [f64; 2] {
    let mut path = path(Some(50), 20);
    path.forward.queue = Some(125_000);
    let mut flows = [flow(congestion, |_| {}), flow(congestion, |_| {})];
    flows[1].start = Span::from_secs(1);
    let sim = measure(&path, &flows, 10, 70);
    [sim.goodput(0), sim.goodput(1)]
}

/// Flows on DualPI2 at 100 Mb/s and 20 ms.
pub fn on_dualpi2(flows: &[Congestion]) -> Bulk {
    let mut path = path(Some(100), 20);
    path.forward.aqm = Aqm::DUALPI2;
    let flows: Vec<Flow> = flows.iter().map(|congestion| flow(*congestion, |_| {})).collect();
    measure(&path, &flows, 10, 40)
}

/// The goodput of one flow on CoDel at 20 Mb/s and 100 ms.
pub fn on_codel(congestion: Congestion, abe: bool) -> f64 {
    let mut path = path(Some(20), 100);
    path.forward.aqm = Aqm::CODEL;
    measure(&path, &[flow(congestion, |tcp| tcp.abe = abe)], 20, 140).goodput(0)
}

/// 200 Mb/s and 40 ms, with one ACK for `stretch` segments.
fn stretched(stretch: u32) -> Path {
    let mut path = path(Some(200), 40);
    path.reverse.thinning = Some(Thinning { segments: stretch, hold: Span::from_millis(10) });
    path
}

/// A flow without AccECN options, whose receiver keeps its window below what the queue holds.
fn without_options(congestion: Congestion) -> Flow {
    flow(congestion, |tcp| (tcp.accecn_option, tcp.receive_buffer) = (false, 2 << 20))
}

/// On a path that never marks: the goodput with ACE alone, as a share of that with ECN off.
pub fn clean_path_share(congestion: Congestion, stretch: u32) -> f64 {
    let (with_ace, mut off) = (without_options(congestion), without_options(congestion));
    off.client.ecn = tidemark_stack::tcp::EcnMode::Off;
    let goodput = |flow| measure(&stretched(stretch), &[flow], 2, 5).goodput(0);
    goodput(with_ace) / goodput(off)
}

/// For a step to 100% marking and a sender with ACE alone: the round trips until it reduces its window,
/// and the share of the first three round trips' marks that it reads. Each is the worst over the places
/// in ACE's cycle, since a packet takes 60 µs.
pub fn worst_step_response(congestion: Congestion, stretch: u32) -> (f64, f64) {
    let steps = (0..8).map(|offset| at(600) + Span::from_micros(61 * offset));
    let responses = steps.map(|step| step_response(congestion, stretch, step));
    responses.fold((0.0, f64::MAX), |worst, (rtts, share)| (rtts.max(worst.0), share.min(worst.1)))
}

fn step_response(congestion: Congestion, stretch: u32, step: Instant) -> (f64, f64) {
    let mut path = stretched(stretch);
    path.forward.marking = Some(Marking { probability: 1.0, start: step - Instant::ZERO });
    let mut flow = without_options(congestion);
    // The hardest peer: with an ACK for every segment to choose from, thinning passes exactly one for
    // each `stretch`, and the ACK that the first mark triggers does not shift the pattern.
    flow.server.ack_delay = Span::ZERO;
    let mut sim = bulk(&path, &[flow], None);
    sim.run_until(step);
    let before = sim.sample(0);
    let rtt = before.srtt.unwrap();
    while sim.sample(0).cwnd >= before.cwnd && sim.now() < step + rtt * 20 {
        sim.run_until(sim.now() + rtt / 100);
    }
    let rtts = (sim.now() - step).secs() / rtt.secs();
    sim.run_until(step + rtt * 3);
    let marked = sim.server(0).stats()[Count::CeReceived];
    // The last ACKs' way back.
    sim.run_until(sim.now() + Span::from_millis(20));
    (rtts, sim.client(0).stats()[Count::CeFedBack] as f64 / marked as f64)
}

/// The marks in a transfer, and the use that it made of offloads.
#[derive(Clone, Copy, Debug)]
pub struct Counted {
    pub marked: u64,
    pub received: u64,
    pub fed_back: u64,
    pub aggregates: u64,
    pub merged: u64,
}

/// 10 MB each way between two such NICs. The forward direction marks 2% of packets. The reverse one,
/// whose data carries the feedback, has 50 µs of jitter, so that any segment of an aggregate can be
/// the first to bring an acknowledgment. No ACK covers eight packets, so only a NIC can spoil ACE.
pub fn through_nic(nic: Nic, options: bool) -> Counted {
    const BYTES: u64 = 10_000_000;
    let mut path = path(Some(100), 10);
    path.forward.coalesce = Span::from_micros(400);
    path.forward.marking = Some(Marking { probability: 0.02, start: Span::ZERO });
    (path.reverse.jitter, path.reverse.jitter_reorders) = (Span::from_micros(50), true);
    let mut flow = flow(Congestion::Dctcp, |tcp| tcp.accecn_option = options);
    // Without timestamps, the peer takes no overtaken segment for an old duplicate.
    (flow.nic, flow.client.timestamps) = (nic, false);
    flow.client.receive_buffer = 100_000;
    let mut sim = quiet_pair(&path, &flow);
    assert!(send(sim.client_mut(0), |_| BYTES) && send(sim.server_mut(0), |_| BYTES));
    sim.run_until(at(100_000));
    let (client, server) = (sim.client(0), sim.server(0));
    assert_eq!([client, server].map(|host| host.stats()[Count::BytesRx]), [BYTES; 2]);
    Counted {
        marked: sim.report(Direction::Forward).tally.marked,
        received: server.stats()[Count::CeReceived],
        fed_back: client.stats()[Count::CeFedBack],
        aggregates: server.stats()[Count::Aggregates],
        merged: server.device().merged(),
    }
}

/// The marks in one flight: made by the path, read by our decoder, and read by Appendix A.2.1.
#[derive(Debug)]
pub struct Decoded {
    pub marked: u64,
    pub ours: u64,
    pub formula: u64,
    /// The marked bytes that we read, less those that the path made.
    pub byte_error: i64,
}

/// The segments in that flight.
pub const FLIGHT: u64 = 4096;

/// Connects or listens, discards what it receives, and sends when the experiment says so.
struct Quiet(Option<SocketAddr>);

impl App for Quiet {
    type Data = ();

    fn start(&mut self, host: &mut Host<()>) {
        match self.0 {
            Some(server) => drop(host.connect(server, Profile(0), ()).unwrap()),
            None => host.listen(9, Profile(0)),
        }
    }

    fn data(&mut self, _: &mut Conn<()>, bytes: &[u8]) -> usize {
        bytes.len()
    }
}

/// Two such hosts, a second after they connected.
fn quiet_pair(path: &Path, flow: &Flow) -> Simulation<Quiet, Quiet> {
    let mut sim = Simulation::new(path, 1).unwrap();
    sim.add_flow(flow, Quiet(Some(SocketAddr::new(flow.server_ip(0), 9))), Quiet(None)).unwrap();
    sim.run_until(at(1000));
    sim
}

/// Queues the number of bytes that `len` gives for the connection's MSS.
fn send(worker: &mut Worker<Port, Quiet>, len: impl FnOnce(u64) -> u64) -> bool {
    worker.with_host(|_, host| {
        let id = host.next_connection(None).unwrap();
        host.with(id, |conn| conn.send_cycle(&[0; 1 << 14], 0, len(conn.info().mss))).unwrap()
    })
}

/// Opens the window on a clean path, then sends one flight under marking. All of it has left
/// before any feedback returns, so the ACKs keep their stretch however much is marked.
pub fn decode(stretch: u32, probability: f64, options: bool) -> Decoded {
    let mut path = path(Some(10_000), 100);
    path.forward.marking = Some(Marking { probability, start: Span::from_secs(10) });
    path.reverse.thinning = Some(Thinning { segments: stretch, hold: Span::from_millis(1) });
    let flow = flow(Congestion::Reno, |tcp| {
        tcp.accecn_option = options;
        // The pause before the flight must not count as idle time.
        tcp.rto_min = Span::from_secs(30);
        if stretch == 1 {
            tcp.ack_delay = Span::ZERO;
        }
    });
    let mut sim = quiet_pair(&path, &flow);
    assert!(send(sim.client_mut(0), |mss| 4 * FLIGHT * mss));
    sim.run_until(at(10_000));

    let headers = Rc::new(RefCell::new(Vec::new()));
    let seen = headers.clone();
    sim.capture(move |_, frame| {
        seen.borrow_mut().extend(segment(frame).map(|(s, from_client)| (s.header, from_client)));
    });
    let before = sim.report(Direction::Forward).tally.data_packets;
    assert!(send(sim.client_mut(0), |mss| FLIGHT * mss));
    sim.run_until(at(10_050));
    assert_eq!(sim.report(Direction::Forward).tally.data_packets - before, FLIGHT);
    sim.run_until(at(12_000));

    let mss = sim.info(0, Direction::Forward).unwrap().mss;
    let (truth, stats) = (sim.report(Direction::Forward).tally, sim.client(0).stats());
    Decoded {
        marked: truth.marked,
        ours: stats[Count::CeFedBack],
        formula: appendix_a21(&headers.take(), mss),
        byte_error: stats[Count::CeBytesFedBack] as i64 - truth.marked_bytes as i64,
    }
}

/// The sum of dSafer.cep (RFC 9768 Appendix A.2.1) over the capture of a connection's first marked
/// flight, before which ACE still has its initial value.
fn appendix_a21(capture: &[(Header, bool)], mss: u64) -> u64 {
    let (mut last_ack, mut last_ace, mut total) = (capture[0].0.seq, 5, 0);
    for (header, _) in capture.iter().filter(|(_, from_client)| !from_client) {
        let packets = u64::from(header.ack.wrapping_sub(last_ack)) / mss;
        let least = u64::from(header.flags.ace().wrapping_sub(last_ace) % 8);
        total += if packets < least { least } else { packets - (packets - least) % 8 };
        (last_ack, last_ace) = (header.ack, header.flags.ace());
    }
    total
}
