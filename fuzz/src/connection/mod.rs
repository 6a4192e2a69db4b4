//! Segments, calls and clock steps against one live connection, under any settings.
//!
//! Throughout, both directions must carry exactly the bytes that were sent, and a timer must run
//! whenever data is in flight or waiting. At the end the peer turns honest, and all that was written
//! must get through. Then nothing may leak.

mod app;
mod extensions;
mod remote;

use std::net::SocketAddr;

use app::{Checker, PERIOD, pattern};
use remote::{LOCAL_PORT, REMOTE_PORT, Remote};
use tidemark_stack::tcp::{Congestion, EcnMode, KeepAlive};
use tidemark_stack::{Conn, Discard, Instant, Profile, Settings, Span};

use crate::bench::{self, Bench};
use crate::input::Input;
use crate::peer;

/// The most that the application writes, which keeps each run short.
const MOST_WRITTEN: i64 = 200_000;
/// The wait before a full port is tried again, which is longer than the wheel's tick.
const TIMER_SLACK: Span = Span::from_micros(10);

struct Trial {
    bench: Bench<Checker>,
    remote: Remote,
    written: i64,
}

pub fn run(bytes: &[u8]) {
    let input = &mut Input(bytes);
    let settings = settings(input);
    let bench = Bench::new(2, &settings, Checker::default());
    let mut trial = Trial { bench, remote: Remote::new(input, &settings.profiles[0]), written: 0 };
    trial.open(input);
    while !input.is_empty() {
        let choice = input.byte();
        trial.step(choice % 16, input);
        // Otherwise the next step shares this one's pass, and its burst.
        if choice < 0xc0 {
            trial.settle();
        }
    }
    trial.drain();
    trial.bench.assert_no_leak();
    assert_eq!(trial.bench.worker.app().id, None, "the application was not told of the end");
}

fn settings(input: &mut Input) -> Settings {
    use Congestion::{Cubic, Dctcp, Prague, Reno};
    let mut settings = bench::settings(2);
    settings.limits.buffer_bytes = input.pick(&[1 << 30, 1 << 16, 1 << 13]);
    let tcp = &mut settings.profiles[0];
    tcp.ecn = input.pick(&[EcnMode::Accurate, EcnMode::Classic, EcnMode::Off]);
    tcp.congestion = input.pick(&[Cubic, Reno, Dctcp, Prague]);
    tcp.receive_buffer = input.pick(&[1 << 20, 20_000, 536]);
    tcp.initial_window = input.pick(&[10, 1, 100]);
    tcp.rto_min = Span::from_micros(input.pick(&[200_000, 1]));
    bench::extend(tcp, input);
    let switches = input.byte();
    let is_on = |bit: u8| switches >> bit & 1 != 0;
    [tcp.nagle, tcp.pacing, tcp.abe, tcp.ect_on_control] = [0, 1, 2, 3].map(is_on);
    tcp.accecn_handshake_ack = !is_on(4);
    tcp.keep_alive =
        is_on(5).then(|| KeepAlive { idle: Span::from_secs(1), ..KeepAlive::default() });
    tcp.zero_window_timeout = is_on(6).then_some(Span::from_secs(5));
    settings
}

impl Trial {
    fn inject(&mut self, frame: Vec<u8>) {
        self.bench.port().received.push_back(frame);
    }

    fn with<R>(&mut self, act: impl FnOnce(&mut Conn<()>) -> R) -> Option<R> {
        self.bench.worker.with_host(|app, host| host.with(app.id?, act))
    }

    fn open(&mut self, input: &mut Input) {
        let (is_active, is_v4) = (input.flag(), self.remote.is_v4);
        let end = |host, port| SocketAddr::new(peer::address(is_v4, host).into(), port);
        self.bench.worker.with_host(|app, host| {
            app.appetite = input.pick(&[usize::MAX, 0]);
            let profile = Profile::default();
            match is_active {
                true => {
                    app.id =
                        host.connect_from(end(2, LOCAL_PORT), end(1, REMOTE_PORT), profile, ()).ok()
                }
                false => host.listen(LOCAL_PORT, profile),
            }
        });
        self.inject(peer::introduction(is_v4));
        self.settle();
        self.bench.now += input.span();
        let syn = self.remote.syn(input);
        self.inject(syn);
        self.settle();
        // A second connection would have other numbers.
        self.bench.worker.with_host(|_, host| host.unlisten(LOCAL_PORT));
    }

    fn step(&mut self, choice: u8, input: &mut Input) {
        let frame = match choice {
            0 => self.remote.honest_ack(),
            1..=6 => self.remote.segment(input, self.bench.worker.app().is_open),
            7 => self.remote.icmp_error(input),
            8 => self.remote.syn(input),
            9 | 10 => return self.write(input),
            11 => return self.bench.now += input.span(),
            12 | 13 => return self.sleep(),
            _ => return self.call(input),
        };
        self.inject(frame);
    }

    /// Moves the clock to the worker's next wake-up, if it has one.
    fn sleep(&mut self) {
        let wake = self.bench.worker.wake_at();
        if wake != Instant::NEVER {
            self.bench.now = wake.max(self.bench.now);
        }
    }

    fn write(&mut self, input: &mut Input) {
        let len = input
            .pick(&[1000, 1, 100, 3000, 20_000, 60_000])
            .min((MOST_WRITTEN - self.written).max(0));
        let (offset, start) = (self.written, self.written as usize % PERIOD.len());
        let taken = self.with(|conn| match input.byte() % 3 {
            0 => conn.send(&pattern(offset, len as usize)) as i64,
            1 => len * i64::from(conn.send_cycle(&PERIOD, start, len as u64)),
            _ => (PERIOD.len() - start) as i64 * i64::from(conn.send_static(&PERIOD[start..])),
        });
        self.written += taken.unwrap_or(0);
    }

    fn call(&mut self, input: &mut Input) {
        match input.byte() % 16 {
            7 => drop(self.with(|conn| conn.attach_option(99, input.chunk()))),
            0..=6 => {
                self.bench.worker.app_mut().appetite = input.pick(&[0, 1, 1000, usize::MAX]);
                self.with(|conn| conn.resume());
            }
            8..=10 => self.bench.port().is_full ^= true,
            11 => drop(self.with(|conn| conn.mark_urgent())),
            12..=14 => drop(self.with(|conn| conn.close())),
            _ => drop(self.with(|conn| conn.abort())),
        }
    }

    fn settle(&mut self) {
        self.listen();
        // Looking at a connection has it arm its timer, so the wake-up is read first.
        let wake = self.bench.worker.wake_at();
        let Some((info, queued)) = self.with(|conn| (conn.info(), conn.queued())) else { return };
        if (info.flight > 0 || queued > 0) && !info.state.has_ended() {
            // Without a deadline of its own, it can only be waiting to try a full port again.
            let deadline = Some(info.next_deadline).filter(|at| *at != Instant::NEVER);
            let due = deadline.unwrap_or_default().max(self.bench.now) + TIMER_SLACK;
            assert!(wake <= due, "no timer, with {queued} bytes queued: {info:?}");
        }
        self.listen();
    }

    fn listen(&mut self) {
        let frames = self.bench.settle();
        self.remote.has_missed = self.bench.worker.stats()[Discard::TxStalled] > 0;
        for segment in frames.iter().filter_map(|frame| peer::read(frame)) {
            self.remote.hear(&segment, self.written);
        }
    }

    /// With the peer acknowledging everything, the queue must empty.
    fn drain(&mut self) {
        self.bench.port().is_full = false;
        self.settle();
        let mut idle_rounds = 0;
        while let Some((before, info)) = self.with(|conn| (conn.queued(), conn.info()))
            && before > 0
            && !info.state.has_ended()
        {
            let ack = self.remote.honest_ack();
            self.inject(ack);
            self.settle();
            self.sleep();
            self.settle();
            let Some((after, info)) = self.with(|conn| (conn.queued(), conn.info())) else {
                return;
            };
            // A segment from beyond a hole may have set a window that an ACK before it cannot change.
            if info.peer_window < 65535 {
                return;
            }
            idle_rounds = if after < before { 0 } else { idle_rounds + 1 };
            assert!(idle_rounds < 100, "it is stuck with {after} bytes queued: {info:?}");
        }
    }
}
