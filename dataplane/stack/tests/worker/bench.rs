//! A worker on a port in memory, and the frames of its peer.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use tidemark_stack::wire::icmp::Message;
use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::wire::tcp::{Flags, Header, Segment, Writer, ports};
use tidemark_stack::wire::{Verify, arp, checksum::Sum, ethernet};
use tidemark_stack::*;

pub const OUR_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);
pub const PEER_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
pub const ECHO: u16 = 7;
pub const SYN: Flags = Flags::SYN;
pub const ACK: Flags = Flags::ACK;
pub const RST: Flags = Flags::RST;

pub fn ip(text: &str) -> Ip {
    text.parse::<IpAddr>().unwrap().into()
}

pub struct Port {
    pub incoming: VecDeque<Vec<u8>>,
    pub sent: VecDeque<Vec<u8>>,
    /// How many more frames it takes.
    pub room: usize,
    pub offloads: bool,
    pub aggregation: Option<Aggregation>,
}

impl Default for Port {
    fn default() -> Port {
        Port {
            incoming: VecDeque::new(),
            sent: VecDeque::new(),
            room: usize::MAX,
            offloads: false,
            aggregation: None,
        }
    }
}

impl Device for Port {
    type Frame = Vec<u8>;

    fn capabilities(&self) -> Capabilities {
        let mut capabilities = Capabilities::new(OUR_MAC, 1500);
        (capabilities.tcp_checksum, capabilities.aggregation) = (self.offloads, self.aggregation);
        capabilities
    }

    fn receive(&mut self, _: Instant, frames: &mut Vec<Vec<u8>>) {
        frames.extend(self.incoming.drain(..self.incoming.len().min(BURST)));
    }

    fn allocate(&mut self) -> Option<Vec<u8>> {
        Some(vec![0xaa; 1518])
    }

    fn allocate_large(&mut self) -> Option<Vec<u8>> {
        Some(vec![0xaa; 1 << 16])
    }

    fn transmit(&mut self, _: Instant, frames: &mut Vec<Vec<u8>>) {
        let taken = frames.len().min(self.room);
        self.room -= taken;
        self.sent.extend(frames.drain(..taken));
    }
}

/// Echoes on [`ECHO`], and notes what happens.
#[derive(Default)]
pub struct Recorder {
    pub opened: Vec<ConnId>,
    pub closed: Vec<CloseReason>,
    pub timers: Vec<Instant>,
    pub received: Vec<u8>,
    pub options: Vec<(u8, Vec<u8>)>,
    pub troubles: Vec<(ConnId, Trouble)>,
}

impl App for Recorder {
    type Data = ();

    fn start(&mut self, host: &mut Host<()>) {
        host.listen(ECHO, Profile(0));
    }

    fn accept(&mut self, conn: &mut Conn<()>) {
        self.opened.push(conn.id());
    }

    fn connect(&mut self, conn: &mut Conn<()>) {
        self.opened.push(conn.id());
    }

    fn data(&mut self, conn: &mut Conn<()>, bytes: &[u8]) -> usize {
        let taken = conn.send(bytes);
        self.received.extend(&bytes[..taken]);
        taken
    }

    fn option(&mut self, _: &mut Conn<()>, kind: u8, contents: &[u8]) {
        self.options.push((kind, contents.to_vec()));
    }

    fn timer(&mut self, conn: &mut Conn<()>) {
        self.timers.push(conn.now());
    }

    fn trouble(&mut self, conn: &mut Conn<()>, trouble: Trouble) {
        self.troubles.push((conn.id(), trouble));
    }

    fn closed(&mut self, _: &mut Conn<()>, reason: CloseReason) {
        self.closed.push(reason);
    }
}

pub fn settings() -> Settings {
    let mut settings = Settings::new("198.18.0.2-198.18.0.5/24".parse().unwrap());
    settings.addresses.push("2001:db8::2/64".parse().unwrap());
    (settings.limits.connections, settings.limits.time_wait, settings.secret) = (2000, 100, 1);
    settings
}

/// The two ends of a connection: the peer's, and ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ends(pub (Ip, u16), pub (Ip, u16));

pub fn to_echo(port: u16) -> Ends {
    Ends((ip("198.18.0.1"), port), (ip("198.18.0.2"), ECHO))
}

fn frame(ethertype: u16, fill: impl FnOnce(&mut [u8]) -> usize) -> Vec<u8> {
    let mut bytes = vec![0; 1 << 16];
    let at = ethernet::Header { destination: OUR_MAC, source: PEER_MAC, vlan: None, ethertype }
        .write(&mut bytes);
    let len = at + fill(&mut bytes[at..]);
    // Short frames arrive padded.
    bytes[..len.max(60)].to_vec()
}

pub fn packet(
    source: Ip,
    destination: Ip,
    protocol: u8,
    fill: impl FnOnce(&ip::Header, &mut [u8]) -> usize,
) -> Vec<u8> {
    marked_packet(source, destination, protocol, Ecn::NotEct, fill)
}

fn marked_packet(
    source: Ip,
    destination: Ip,
    protocol: u8,
    ecn: Ecn,
    fill: impl FnOnce(&ip::Header, &mut [u8]) -> usize,
) -> Vec<u8> {
    let header = ip::Header { source, destination, protocol, ecn, hop_limit: 255 };
    frame(header.ethertype(), |out| {
        let len = fill(&header, &mut out[ip::header_len(source)..]);
        header.write(out, len) + len
    })
}

pub fn icmp(source: Ip, destination: Ip, message: Message) -> Vec<u8> {
    packet(
        source,
        destination,
        if source.is_v4() { ip::ICMP } else { ip::ICMPV6 },
        |header, out| message.write(header, out),
    )
}

pub fn arp(operation: arp::Operation, sender: (Mac, &str), target: &str) -> Vec<u8> {
    frame(ethernet::ARP, |out| {
        arp::Packet {
            operation,
            sender: (sender.0, ip(sender.1)),
            target: (Mac::default(), ip(target)),
        }
        .write(out);
        arp::LEN
    })
}

/// A segment with an MSS of 1,460 if it is a SYN, and no other option.
pub fn segment(ends: Ends, flags: Flags, seq: u32, ack: u32, data: &[u8]) -> Vec<u8> {
    written(ends, Ecn::NotEct, Header { seq, ack, flags, window: 65535, urgent: 0 }, |out| {
        if flags.has(SYN) {
            out.mss(1460);
        }
        out.data(data);
    })
}

/// A segment whose options and data `fill` writes.
pub fn written(
    Ends(from, to): Ends,
    ecn: Ecn,
    header: Header,
    fill: impl FnOnce(&mut Writer),
) -> Vec<u8> {
    marked_packet(from.0, to.0, ip::TCP, ecn, |ip, out| {
        let mut writer = Writer::new(out);
        fill(&mut writer);
        let written = writer.finish((from.1, to.1), &header);
        out[16..18]
            .copy_from_slice(&(ip.pseudo_sum(written.len) + written.sum).checksum().to_be_bytes());
        written.len
    })
}

/// A frame that the worker sent.
pub struct Sent(pub Vec<u8>);

impl Sent {
    pub fn link(&self) -> ethernet::Header {
        ethernet::Header::parse(&self.0).unwrap().0
    }

    pub fn packet(&self) -> &[u8] {
        ethernet::Header::parse(&self.0).unwrap().1
    }

    pub fn ip(&self) -> (ip::Header, &[u8]) {
        match self.link().ethertype {
            ethernet::IPV4 => ip::Header::parse_v4(self.packet(), Verify::InSoftware).unwrap(),
            _ => ip::Header::parse_v6(self.packet()).unwrap(),
        }
    }

    pub fn arp(&self) -> arp::Packet {
        arp::Packet::parse(self.packet()).unwrap()
    }

    pub fn icmp(&self) -> Message<'_> {
        Message::parse(&self.ip().0, self.ip().1).unwrap().unwrap()
    }

    pub fn tcp(&self) -> Segment<'_> {
        let (ip, bytes) = self.ip();
        assert!(ip.protocol == ip::TCP && (ip.pseudo_sum(bytes.len()) + Sum::of(bytes)).is_valid());
        Segment::parse(bytes).unwrap()
    }

    /// The control bits, without those of ECN.
    pub fn flags(&self) -> Flags {
        self.tcp().header.flags & (SYN | ACK | Flags::FIN | Flags::RST)
    }

    pub fn ends(&self) -> Ends {
        let ((ip, bytes), _) = (self.ip(), self.tcp());
        let (ours, theirs) = ports(bytes).unwrap();
        Ends((ip.destination, theirs), (ip.source, ours))
    }
}

pub struct Bench {
    pub worker: Worker<Port, Recorder>,
    pub now: Instant,
}

impl Bench {
    pub fn new(settings: &Settings) -> Bench {
        Bench::seated(settings, WorkerLink::alone(), Port::default())
    }

    pub fn seated(settings: &Settings, seat: WorkerLink<Vec<u8>>, port: Port) -> Bench {
        Bench {
            worker: Worker::new(settings, seat, port, Recorder::default(), Instant::ZERO).unwrap(),
            now: Instant::ZERO,
        }
    }

    /// One whose peer, 198.18.0.1, has answered an ARP request.
    pub fn acquainted(settings: &Settings) -> Bench {
        let mut bench = Bench::new(settings);
        bench.meet();
        bench
    }

    pub fn meet(&mut self) {
        for operation in [arp::Operation::Request, arp::Operation::Reply] {
            self.give(arp(operation, (PEER_MAC, "198.18.0.1"), "198.18.0.2"));
        }
    }

    /// Runs for `span`, and returns what was sent.
    pub fn wait(&mut self, span: Span) -> Vec<Sent> {
        let until = self.now + span;
        loop {
            self.worker.poll(self.now);
            let next = if self.worker.device().incoming.is_empty() {
                self.worker.wake_at()
            } else {
                self.now
            };
            let last = self.now == until;
            self.now = next.clamp(self.now, until);
            if last && next > until {
                return self.worker.device_mut().sent.drain(..).map(Sent).collect();
            }
        }
    }

    pub fn give(&mut self, frame: Vec<u8>) -> Vec<Sent> {
        self.worker.device_mut().incoming.push_back(frame);
        self.wait(Span::ZERO)
    }

    /// Gives a frame that must draw exactly one.
    #[track_caller]
    pub fn ask(&mut self, frame: Vec<u8>) -> Sent {
        only(self.give(frame))
    }

    /// Gives a frame that must be dropped for the reason `why`, with no answer.
    #[track_caller]
    pub fn refuse(&mut self, frame: Vec<u8>, why: Discard) {
        let before = self.worker.stats()[why];
        assert!(self.give(frame).is_empty());
        assert_eq!(self.worker.stats()[why], before + 1, "{why:?}");
    }

    pub fn connect(&mut self, remote: &str) -> Result<ConnId, ConnectError> {
        self.worker.with_host(|_, host| {
            host.connect(remote.parse::<SocketAddr>().unwrap(), Profile(0), ())
        })
    }

    pub fn act(&mut self, id: ConnId, act: impl FnOnce(&mut Conn<()>)) -> Vec<Sent> {
        self.worker.with_host(|_, host| host.with(id, act)).expect("a live connection");
        self.wait(Span::ZERO)
    }

    /// Opens a connection whose peer has the ISN 0, and returns our next sequence number.
    pub fn accept(&mut self, ends: Ends) -> u32 {
        let next = self.ask(segment(ends, SYN, 0, 0, b"")).tcp().header.seq.wrapping_add(1);
        assert!(self.give(segment(ends, ACK, 1, next, b"")).is_empty());
        next
    }
}

#[track_caller]
pub fn only(mut sent: Vec<Sent>) -> Sent {
    assert_eq!(sent.len(), 1, "frames sent");
    sent.remove(0)
}
