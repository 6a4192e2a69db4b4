//! One end of one connection that writes and stalls to a plan, and checks every byte that it reads.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::LazyLock;

use tidemark_sim::{Flow, Simulation};
use tidemark_stack::wire::tcp::{Header, Segment};
use tidemark_stack::{App, CloseReason, Conn, ConnId, Host, Instant, Profile};

use crate::experiments::parse;

const PORT: u16 = 7000;

/// Of prime length, so that no segment or buffer size lines up with it.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(0);
    (0..65_521).map(|_| rng.u8(..)).collect()
});

fn pattern_from(offset: u64) -> &'static [u8] {
    &PATTERN[(offset % PATTERN.len() as u64) as usize..]
}

#[derive(Clone, Copy, Debug)]
pub struct Write {
    /// The earliest time.
    pub at: Instant,
    pub len: u64,
    pub by_copy: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub writes: VecDeque<Write>,
    /// Offsets at which reading stops, and the time at which it goes on.
    pub stalls: VecDeque<(u64, Instant)>,
    /// The earliest time to close, once all is written.
    pub close_at: Instant,
    pub closes_second: bool,
}

#[derive(Default)]
pub struct Talker {
    plan: Plan,
    server: Option<SocketAddr>,
    open: Option<ConnId>,
    written: u64,
    is_blocked: bool,
    is_stalled: bool,
    has_closed: bool,
    pub read: u64,
    pub saw_fin: bool,
    pub ended: Option<CloseReason>,
}

/// Adds the flow with this index.
pub fn add(sim: &mut Simulation<Talker, Talker>, index: usize, flow: &Flow, plans: [Plan; 2]) {
    let [mut client, server] = plans.map(|plan| Talker { plan, ..Talker::default() });
    client.server = Some(SocketAddr::new(flow.server_ip(index), PORT));
    sim.add_flow(flow, client, server).unwrap();
}

impl Talker {
    pub fn has_opened(&self) -> bool {
        self.open.is_some()
    }

    /// Writes what is due, and returns when more will be.
    fn write(&mut self, conn: &mut Conn<()>) -> Instant {
        while let Some(write) = self.plan.writes.front_mut() {
            if write.at > conn.now() {
                return write.at;
            }
            if self.is_blocked {
                return Instant::NEVER;
            }
            let rest = pattern_from(self.written);
            let taken = if write.by_copy {
                let piece = &rest[..rest.len().min(write.len as usize)];
                let taken = conn.send(piece);
                self.is_blocked = taken < piece.len();
                taken as u64
            } else if conn.send_cycle(&PATTERN, PATTERN.len() - rest.len(), write.len) {
                write.len
            } else {
                conn.notify_writable();
                self.is_blocked = true;
                0
            };
            self.written += taken;
            write.len -= taken;
            if write.len == 0 {
                self.plan.writes.pop_front();
            }
        }
        if self.plan.close_at > conn.now() {
            return self.plan.close_at;
        }
        if !self.has_closed && (self.saw_fin || !self.plan.closes_second) {
            self.has_closed = true;
            conn.close();
        }
        Instant::NEVER
    }

    /// Ends a stall that is over, and returns when one that is not will be.
    fn resume(&mut self, conn: &mut Conn<()>) -> Instant {
        match self.plan.stalls.front() {
            Some((_, until)) if self.is_stalled && *until > conn.now() => return *until,
            Some(_) if self.is_stalled => {
                self.is_stalled = false;
                self.plan.stalls.pop_front();
                conn.resume();
            }
            _ => {}
        }
        Instant::NEVER
    }
}

impl App for Talker {
    type Data = ();

    fn start(&mut self, host: &mut Host<()>) {
        match self.server {
            Some(server) => drop(host.connect(server, Profile(0), ()).unwrap()),
            None => host.listen(PORT, Profile(0)),
        }
    }

    fn poll(&mut self, host: &mut Host<()>) -> Instant {
        let open = self.open;
        let act = |id| host.with(id, |conn| self.resume(conn).min(self.write(conn)));
        open.and_then(act).unwrap_or(Instant::NEVER)
    }

    fn accept(&mut self, conn: &mut Conn<()>) {
        assert!(self.open.replace(conn.id()).is_none(), "a second connection opened");
    }

    fn connect(&mut self, conn: &mut Conn<()>) {
        self.accept(conn);
    }

    fn data(&mut self, _: &mut Conn<()>, bytes: &[u8]) -> usize {
        assert!(!self.saw_fin, "data after the FIN");
        let allowed = self.plan.stalls.front().map_or(u64::MAX, |(offset, _)| offset - self.read);
        let taken = allowed.min(bytes.len() as u64) as usize;
        self.is_stalled = taken < bytes.len();
        let mut rest = &bytes[..taken];
        while !rest.is_empty() {
            let expected = pattern_from(self.read);
            let len = expected.len().min(rest.len());
            assert!(rest[..len] == expected[..len], "wrong bytes from offset {}", self.read);
            self.read += len as u64;
            rest = &rest[len..];
        }
        taken
    }

    fn finished(&mut self, _: &mut Conn<()>) {
        assert!(!std::mem::replace(&mut self.saw_fin, true), "a second FIN");
    }

    fn writable(&mut self, _: &mut Conn<()>) {
        self.is_blocked = false;
    }

    fn closed(&mut self, _: &mut Conn<()>, reason: CloseReason) {
        assert_eq!(self.ended.replace(reason), None, "closed twice");
    }
}

/// A captured frame as a line of a trace.
pub fn describe(now: Instant, frame: &[u8]) -> String {
    let time = (now - Instant::ZERO).secs();
    let Some((Segment { header, options, payload }, ip)) = parse(frame) else {
        return format!("{time:.6} not TCP");
    };
    let Header { seq, ack, flags, window, .. } = header;
    let (host, len, sack) = (ip.source.low() & 0xff, payload.len(), options.sack_blocks());
    let (sack, option) = (sack.collect::<Vec<_>>(), options.accecn.map(|it| it.ce()));
    format!(
        "{time:.6} from {host} {flags:?} {seq}+{len} ack {ack} win {window} {sack:?} {:?} {option:?}",
        ip.ecn
    )
}
