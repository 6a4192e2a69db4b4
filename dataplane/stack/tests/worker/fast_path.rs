//! The fast path changes nothing but speed: two whole workers send the same frames with it on and off.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;

use proptest::prelude::*;
use tidemark_stack::tcp::{Config, Congestion, EcnMode};
use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::ethernet;
use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::*;

use crate::bench::{ECHO, OUR_MAC, PEER_MAC, Port, Recorder, Sent};

const STEP: Span = Span::from_millis(2);
/// The steps that a frame takes to cross.
const DELAY: usize = 2;
/// Small exchanges on a clean path, before the trouble and again after it.
const CALM_EXCHANGES: usize = 12;

#[derive(Clone, Debug)]
struct Case {
    config: Config,
    is_v4: bool,
    connections: usize,
    /// The sizes of the messages that each connection sends through the trouble.
    sizes: Vec<usize>,
    /// Frames lost and frames marked, in each hundred, and the seed that picks them.
    trouble: (u64, u64, u64),
}

/// Sends each connection the same messages, one after the echo of the last.
#[derive(Default)]
struct Client {
    ids: Vec<ConnId>,
    sizes: Vec<usize>,
    done: usize,
}

/// The next message, and the bytes of the last that are still to come back.
type Progress = (usize, usize);

impl Client {
    fn go_on(&mut self, conn: &mut Conn<Progress>) {
        static ZEROS: [u8; 30_000] = [0; _];
        let Some(&size) = self.sizes.get(conn.data().0) else { return self.done += 1 };
        *conn.data() = (conn.data().0 + 1, size);
        assert!(if size % 2 == 0 {
            conn.send_static(&ZEROS[..size])
        } else {
            conn.send(&ZEROS[..size]) == size
        });
    }
}

impl App for Client {
    type Data = Progress;

    fn connect(&mut self, conn: &mut Conn<Progress>) {
        self.ids.push(conn.id());
        self.go_on(conn);
    }

    fn data(&mut self, conn: &mut Conn<Progress>, bytes: &[u8]) -> usize {
        conn.data().1 -= bytes.len();
        if conn.data().1 == 0 {
            self.go_on(conn);
        }
        bytes.len()
    }
}

/// A [`Port`] with the other Ethernet address.
struct PeerPort(Port);

impl Device for PeerPort {
    type Frame = Vec<u8>;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new(PEER_MAC, 1500)
    }

    fn receive(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        self.0.receive(now, frames);
    }

    fn allocate(&mut self) -> Option<Vec<u8>> {
        self.0.allocate()
    }

    fn transmit(&mut self, now: Instant, frames: &mut Vec<Vec<u8>>) {
        self.0.transmit(now, frames);
    }
}

fn mark(frame: &mut [u8], is_v4: bool) {
    if is_v4 {
        frame[15] |= 3;
        frame[24..26].fill(0);
        let checksum = Sum::of(&frame[14..34]).checksum();
        frame[24..26].copy_from_slice(&checksum.to_be_bytes());
    } else {
        frame[15] |= 3 << 4;
    }
}

/// Each pair of ports' frames, with the time at which each was sent.
type Log = BTreeMap<(u16, u16), Vec<(Instant, Vec<u8>)>>;

struct Lab<'a> {
    case: &'a Case,
    client: Worker<PeerPort, Client>,
    server: Worker<Port, Recorder>,
    now: Instant,
    crossing: VecDeque<Vec<Vec<u8>>>,
    log: Log,
    is_troubled: bool,
    /// The pairs of ports that have lost data. Each loses its first in the trouble.
    has_lost: BTreeSet<(u16, u16)>,
}

impl Lab<'_> {
    fn new(case: &Case, fast_path: bool) -> Lab<'_> {
        let address =
            |host| format!("{}{host}", if case.is_v4 { "198.18.0." } else { "2001:db8::" });
        let settings = |host| {
            let prefix = if case.is_v4 { 24 } else { 64 };
            let mut settings =
                Settings::new(format!("{}/{prefix}", address(host)).parse().unwrap());
            (settings.secret, settings.reserve_tables) = (1, false);
            settings.profiles[0] = case.config.clone();
            settings.profiles[0].fast_path = fast_path;
            settings
        };
        let (now, port) = (Instant::ZERO, PeerPort(Port::default()));
        let mut client =
            Worker::new(&settings(1), WorkerLink::alone(), port, Client::default(), now).unwrap();
        let server = Worker::new(
            &settings(2),
            WorkerLink::alone(),
            Port::default(),
            Recorder::default(),
            now,
        )
        .unwrap();
        let target = SocketAddr::new(address(2).parse().unwrap(), ECHO);
        for _ in 0..case.connections {
            client.with_host(|_, host| host.connect(target, Profile(0), (0, 0))).unwrap();
        }
        let (crossing, log, has_lost) =
            (vec![Vec::new(); DELAY].into(), Log::new(), BTreeSet::new());
        Lab { case, client, server, now, crossing, log, is_troubled: false, has_lost }
    }

    /// Logs a frame, and returns it as it arrives. Its fate depends only on its place in its connection.
    fn cross(&mut self, frame: Vec<u8>) -> Option<Vec<u8>> {
        let mut sent = Sent(frame);
        if sent.link().ethertype == ethernet::ARP || sent.ip().0.protocol != ip::TCP {
            return Some(sent.0);
        }
        let ports = (sent.ends().0.1, sent.ends().1.1);
        let log = self.log.entry(ports).or_default();
        log.push((self.now, sent.0.clone()));
        let (lost, marked, seed) = self.case.trouble;
        let draw =
            BuildHasherDefault::<DefaultHasher>::new().hash_one((seed, ports, log.len())) % 100;
        if self.is_troubled {
            let is_first_data = !sent.tcp().payload.is_empty() && self.has_lost.insert(ports);
            if is_first_data || draw < lost {
                return None;
            }
            if draw < lost + marked && sent.ip().0.ecn != Ecn::NotEct {
                mark(&mut sent.0, self.case.is_v4);
            }
        }
        Some(sent.0)
    }

    fn step(&mut self) {
        self.now += STEP;
        for frame in self.crossing.pop_front().unwrap() {
            let source = Sent(frame.clone()).link().source;
            let port = if source == OUR_MAC {
                &mut self.client.device_mut().0
            } else {
                self.server.device_mut()
            };
            port.incoming.push_back(frame);
        }
        for _ in 0..4 {
            self.client.poll(self.now);
            self.server.poll(self.now);
        }
        let sent = self
            .client
            .device_mut()
            .0
            .sent
            .drain(..)
            .chain(self.server.device_mut().sent.drain(..));
        let sent: Vec<_> = sent.collect();
        let arriving = sent.into_iter().filter_map(|frame| self.cross(frame)).collect();
        self.crossing.push_back(arriving);
    }

    fn run_until(&mut self, is_done: impl Fn(&Lab) -> bool) {
        let deadline = self.now + Span::from_secs(300);
        while !is_done(self) {
            assert!(self.now < deadline, "it never finished");
            self.step();
        }
    }

    /// Has each connection exchange messages of these sizes. Returns what both workers counted meanwhile.
    fn exchange(&mut self, sizes: &[usize]) -> Stats {
        let before = self.stats();
        self.client.with_host(|app, host| {
            app.done = 0;
            app.sizes.extend(sizes);
            for id in app.ids.clone() {
                host.with(id, |conn| app.go_on(conn));
            }
        });
        self.run_until(|lab| lab.client.app().done == lab.case.connections);
        self.stats().since(&before)
    }

    fn stats(&self) -> Stats {
        let mut stats = self.client.stats().clone();
        stats += self.server.stats();
        stats
    }
}

/// The frames of a whole run, and its counters before the trouble, in it, after it and in all.
fn run(case: &Case, fast_path: bool) -> (Log, [Stats; 4]) {
    let mut lab = Lab::new(case, fast_path);
    lab.exchange(&[]);
    lab.exchange(&[10]);
    let before = lab.exchange(&[100; CALM_EXCHANGES]);
    lab.is_troubled = true;
    let during = lab.exchange(&case.sizes);
    lab.is_troubled = false;
    // These carry the last D-SACKs, and the last of classic ECN's echoes.
    lab.exchange(&[100; 3]);
    let after = lab.exchange(&[100; CALM_EXCHANGES]);
    lab.client.with_host(|app, host| {
        app.ids.iter().for_each(|id| _ = host.with(*id, |conn| conn.close()))
    });
    lab.run_until(|lab| {
        lab.client.occupancy().connections + lab.server.occupancy().connections == 0
    });
    assert_eq!(lab.client.occupancy().buffer_bytes + lab.server.occupancy().buffer_bytes, 0);
    let all = lab.stats();
    (lab.log, [before, during, after, all])
}

fn config() -> impl Strategy<Value = Config> {
    use Congestion::{Cubic, Dctcp, Prague, Reno};
    let ecn = prop::sample::select(
        &[EcnMode::Accurate, EcnMode::Accurate, EcnMode::Classic, EcnMode::Off][..],
    );
    let congestion = prop::sample::select(&[Cubic, Reno, Dctcp, Prague][..]);
    (ecn, congestion, any::<[bool; 5]>(), 0..6).prop_map(
        |(ecn, congestion, switches, extension)| {
            let mut config = Config::default();
            (config.ecn, config.congestion) = (ecn, congestion);
            [config.timestamps, config.sack, config.accecn_option, config.pacing, config.nagle] =
                switches;
            (config.edo, config.extended_options) = (extension == 0, extension == 1);
            config
        },
    )
}

fn case() -> impl Strategy<Value = Case> {
    let sizes =
        prop::collection::vec(prop_oneof![3 => 1..1500usize, 1 => 1500..30_000usize], 1..16);
    (config(), any::<bool>(), 1..4usize, sizes, (0..8u64, 0..25u64, any::<u64>())).prop_map(
        |(config, is_v4, connections, sizes, trouble)| Case {
            config,
            is_v4,
            connections,
            sizes,
            trouble,
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn workers_send_the_same_with_the_fast_path_off_and_return_to_it_after_a_repair(case in case()) {
        let ((fast_log, fast), (slow_log, slow)) = (run(&case, true), run(&case, false));
        prop_assert!(fast_log.keys().eq(slow_log.keys()));
        for (fast, slow) in fast_log.values().zip(slow_log.values()) {
            prop_assert_eq!(fast.iter().zip(slow).find(|(fast, slow)| fast != slow), None);
            prop_assert_eq!(fast.len(), slow.len());
        }
        let others = |stats: &Stats| -> Vec<_> { stats.iter().filter(|(name, _)| !name.ends_with("_path")).collect() };
        prop_assert_eq!(others(&fast[3]), others(&slow[3]));
        prop_assert_eq!(slow[3][Count::FastPath], 0);

        let [before, during, after, _] = fast;
        prop_assert!(during[Count::Retransmits] > 0);
        for calm in [before, after] {
            prop_assert!(calm[Count::FastPath] >= (2 * CALM_EXCHANGES * case.connections) as u64);
            prop_assert_eq!(calm[Count::GeneralPath], 0);
        }
    }
}
