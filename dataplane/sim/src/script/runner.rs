//! Takes a script's events in turn, and keeps their time.

use std::collections::BTreeMap;

use tidemark_stack::tcp::EcnMode;
use tidemark_stack::wire::tcp::Flags;
use tidemark_stack::{Count, Instant, Limits, Span};

use super::calls::{Halt, Kernel, Progress};
use super::compare::{Differences, Matter, codepoint, join};
use super::flow::{Cookies, Flow};
use super::frames::{Captured, Ports};
use super::knobs::{Tuning, Turn};
use super::machine::{Cause, Machine, START, Sent};
use super::report::{Fault, Note, Result, UNCHECKED};
use super::segment::pattern;
use super::shell::{self, Intent};
use super::syntax::call::Call;
use super::syntax::code::{Effect, Statement};
use super::syntax::packet::{Line, Packet};
use super::syntax::{Action, Event, Header, Script, Timing};
use super::{Rigour, Setup, variables};

/// How long past its time something is waited for: longer than keep-alive's two hours.
const PATIENCE: Span = Span::from_secs(3 * 3600);
/// RFC 9293 MUST-40.
const LONGEST_ACK_DELAY: Span = Span::from_millis(500);
/// The latest time that a script may name: ten years, which is far from any overflow.
const END: Instant = Instant::from_nanos(START.nanos() + 10 * 365 * 86_400 * 1_000_000_000);

pub(super) fn run(script: &Script, setup: &Setup, notes: &mut Vec<Note>) -> Result<()> {
    let header = &script.header;
    let (mut system, mut limits) = (configure(header, setup)?, Machine::limits());
    for (line, commands) in &script.preamble {
        for turn in read_shell(*line, commands, Some(&mut limits), notes) {
            turn.apply(&mut system);
        }
    }
    let machine = Machine::new(header, limits).or_else(|why| Fault::Invalid.at(1, why))?;
    let mut runner = Runner {
        header,
        rigour: setup.rigour,
        notes,
        kernel: Kernel::new(machine, system, header),
        flows: BTreeMap::new(),
        cookies: Cookies::default(),
        last_packets: BTreeMap::new(),
        last_call: None,
        blocked: Vec::new(),
        assigned: BTreeMap::new(),
        zero: START,
        line: 0,
    };
    script.events.iter().try_for_each(|event| runner.take(event))?;
    runner.finish()
}

fn configure(header: &Header, setup: &Setup) -> Result<Tuning> {
    let assignments: Vec<_> = header.assignments.iter().map(|(_, text)| text.as_str()).collect();
    let apply = |count: usize| (setup.configure)(&Tuning::base(), &assignments[..count]);
    let tcp = apply(assignments.len()).or_else(|why| {
        let culprit =
            (1..=assignments.len()).position(|count| apply(count).err().as_ref() == Some(&why));
        Fault::Invalid.at(culprit.map_or(0, |index| header.assignments[index].0), why)
    })?;
    // Linux agrees to ECN but does not ask for it.
    let sets_ecn = assignments.iter().any(|text| text.to_lowercase().starts_with("tcp.ecn="));
    Ok(Tuning::new(tcp, (!sets_ecn).then_some(EcnMode::Off)))
}

/// Returns the sysctls in `commands` that have a counterpart, and notes all else. `limits` can be
/// set only before the worker starts.
fn read_shell(
    first_line: usize,
    commands: &str,
    mut limits: Option<&mut Limits>,
    notes: &mut Vec<Note>,
) -> Vec<Turn> {
    let mut turns = Vec::new();
    for (lines, intent) in shell::read(commands) {
        let mut note = |text| notes.push(Note { line: first_line + lines, text });
        match intent {
            Intent::Other(command) if shell::is_check(&command) => {
                note(format!("{UNCHECKED}{command}"))
            }
            Intent::Other(command) => note(format!("not run: {command}")),
            Intent::Sysctl { name, value } => {
                match (Turn::of(&name, &value), &mut limits, value.parse()) {
                    (Some(turn), ..) => turns.push(turn),
                    (_, Some(limits), Ok(count @ 1..)) if name == "tcp_max_syn_backlog" => {
                        limits.half_open = count
                    }
                    _ => note(format!("not set, for want of a counterpart: {name}={value}")),
                }
            }
        }
    }
    turns
}

/// When something is due, and by how much it may miss that.
#[derive(Clone, Copy)]
struct Due {
    from: Instant,
    to: Instant,
    slack: Span,
}

impl Due {
    fn admits(&self, at: Instant) -> bool {
        self.from - self.slack <= at && at <= self.to + self.slack
    }

    /// The time within it that is nearest to `at`.
    fn nearest(&self, at: Instant) -> Instant {
        at.clamp(self.from, self.to)
    }
}

/// A line that may make the stack send: an injected packet or a call.
#[derive(Clone, Copy)]
struct Input {
    line: usize,
    at: Instant,
}

/// A call that has not returned.
struct Blocked<'a> {
    line: usize,
    call: &'a Call,
    progress: Progress,
    returns: Option<Due>,
}

struct Runner<'a> {
    header: &'a Header,
    rigour: Rigour,
    notes: &'a mut Vec<Note>,
    kernel: Kernel,
    flows: BTreeMap<Ports, Flow>,
    cookies: Cookies,
    /// The last packet injected on each pair of ports.
    last_packets: BTreeMap<Ports, Input>,
    last_call: Option<Input>,
    blocked: Vec<Blocked<'a>>,
    assigned: BTreeMap<&'a str, i64>,
    /// What absolute times count from. It moves with each timer that is forgiven.
    zero: Instant,
    line: usize,
}

impl<'a> Runner<'a> {
    fn now(&self) -> Instant {
        self.kernel.machine.now
    }

    fn fail<T>(&self, text: impl std::fmt::Display) -> Result<T> {
        Fault::Failed.at(self.line, text)
    }

    fn due(&self, timing: Timing) -> Result<Due> {
        let (from, to) = match timing {
            Timing::Any => (Instant::ZERO, self.now() + PATIENCE),
            Timing::Absolute(from, to) => (self.zero + from, self.zero + to),
            Timing::Relative(from, to) => (self.now() + from, self.now() + to),
        };
        if to > END {
            return Fault::Invalid.at(self.line, "a script must end within ten years");
        }
        let share = (from - self.now()).nanos() as f64 * self.header.tolerance_percent / 100.0;
        Ok(Due { from, to, slack: self.header.tolerance.max(Span::from_nanos(share as u64)) })
    }

    /// A sentence about something that happened `at` another time than `due`.
    fn mistimed(&self, what: &str, at: Instant, due: Due) -> String {
        let secs = |at: Instant| format!("{:.6}", (at - self.zero).secs());
        let until = if due.to > due.from { format!("~{}", secs(due.to)) } else { String::new() };
        format!("{what} at {} s, not at {}{until} s", secs(at), secs(due.from))
    }

    fn take(&mut self, event: &'a Event) -> Result<()> {
        self.line = event.line;
        let due = self.due(event.timing)?;
        let returns = match (&event.action, event.timing) {
            (&Action::Call(_, Some(end)), Timing::Absolute(..)) => Some(Timing::Absolute(end, end)),
            (&Action::Call(_, Some(end)), _) => Some(Timing::Relative(end, end)),
            _ => None,
        };
        let returns = returns.map(|timing| self.due(timing)).transpose()?;
        if !matches!(event.action, Action::Packet(Packet::Expect(_))) {
            self.wait(due.from, |_| false)?;
            if self.now() > due.to + due.slack + Span::from_micros(1) {
                return self.fail(self.mistimed("this line was reached", self.now(), due));
            }
        }
        match &event.action {
            Action::Packet(Packet::Expect(line)) => self.expect(line, due),
            Action::Packet(Packet::Inject(line)) => self.inject(line),
            Action::Packet(Packet::Icmp(icmp)) => {
                let (ports, wire) = (self.kernel.ports, self.kernel.machine.wire);
                let seq = self.flows.entry(ports).or_default().local(icmp.seq);
                self.kernel.machine.worker.app_mut().icmp_error = icmp.errno;
                self.deliver(ports, wire.icmp(ports, icmp, seq))
            }
            Action::Packet(Packet::Silence) => {
                self.unexpected().map_or(Ok(()), |text| self.fail(text))
            }
            Action::Call(call, _) => {
                self.last_call = Some(Input { line: event.line, at: self.now() });
                let progress = Progress::new(self.now());
                self.blocked.push(Blocked { line: event.line, call, progress, returns });
                self.retry_calls()?;
                // Without a time of return, a call holds up the script.
                self.await_calls(|blocked| blocked.returns.is_none())
            }
            Action::Shell(commands) => {
                let turns = read_shell(event.line, commands, None, self.notes);
                match turns.into_iter().try_for_each(|turn| self.kernel.tune(turn)) {
                    Err(Halt::Stop(fault, why)) => fault.at(event.line, why),
                    _ => Ok(()),
                }
            }
            Action::Code(statements) => statements.iter().try_for_each(|it| self.execute(it)),
        }
    }

    /// Lets time pass until `limit`, or until `is_done`.
    fn wait(&mut self, limit: Instant, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        self.kernel.machine.settle(Cause::Script).or_else(|why| self.fail(why))?;
        while self.now() < limit && !is_done(self) {
            let timeouts = self.blocked.iter().map(|blocked| blocked.progress.timeout);
            let machine = &mut self.kernel.machine;
            machine.now =
                timeouts.fold(machine.worker.wake_at(), Instant::min).min(limit).max(machine.now);
            machine.settle(Cause::Timer).or_else(|why| self.fail(why))?;
            self.retry_calls()?;
        }
        Ok(())
    }

    fn retry_calls(&mut self) -> Result<()> {
        for mut blocked in std::mem::take(&mut self.blocked) {
            let Blocked { line, call, returns, .. } = blocked;
            let result = match self.kernel.attempt(call, &mut blocked.progress) {
                Ok(value) => Ok(value),
                Err(Halt::Errno(name)) => Err(name.to_owned()),
                Err(Halt::Stop(fault, why)) => return fault.at(line, why),
                Err(Halt::Differs(text)) => self.forgive(line, text).map(|()| Ok(0))?,
                Err(Halt::Blocks) => {
                    self.blocked.push(blocked);
                    continue;
                }
            };
            if result != call.result {
                let show = |it: &Result<i64, String>| {
                    it.as_ref().map_or_else(|name| format!("-1 {name}"), i64::to_string)
                };
                let text =
                    format!("{} returned {}, not {}", call.name, show(&result), show(&call.result));
                return Fault::Failed.at(line, text);
            }
            if let Some(due) = returns.filter(|due| !due.admits(self.now())) {
                let text = self.mistimed(&format!("{} returned", call.name), self.now(), due);
                self.forgive(line, text)?;
            }
        }
        Ok(())
    }

    /// Deals with a difference that the RFCs allow.
    fn forgive(&mut self, line: usize, text: String) -> Result<()> {
        if self.rigour == Rigour::Strict {
            return Fault::Failed.at(line, text);
        }
        self.notes.push(Note { line, text: format!("ignored: {text}") });
        Ok(())
    }

    fn await_calls(&mut self, is_awaited: fn(&Blocked) -> bool) -> Result<()> {
        let latest = self.blocked.iter().filter_map(|it| it.returns).map(|due| due.to);
        let limit = latest.fold(self.now(), Instant::max) + PATIENCE;
        self.wait(limit, |runner| !runner.blocked.iter().any(is_awaited))?;
        match self.blocked.iter().find(|blocked| is_awaited(blocked)) {
            Some(blocked) => {
                Fault::Failed.at(blocked.line, format!("{} never returned", blocked.call.name))
            }
            None => Ok(()),
        }
    }

    fn deliver(&mut self, ports: Ports, frame: Option<Vec<u8>>) -> Result<()> {
        let Some(frame) = frame else {
            return Fault::Invalid.at(self.line, "this is too long for an IP packet");
        };
        self.last_packets.insert(ports, Input { line: self.line, at: self.now() });
        self.kernel.machine.inject(frame).or_else(|why| self.fail(why))?;
        self.retry_calls()
    }

    fn inject(&mut self, line: &Line) -> Result<()> {
        let ports = line.ports.map_or(self.kernel.ports, |(remote, local)| Ports { local, remote });
        let mut live = self.flows.entry(ports).or_default().inject(&line.segment);
        self.cookies.resolve(&mut live);
        let machine = &self.kernel.machine;
        let frame =
            machine.wire.segment(ports, &line.ip, &live, pattern(line.segment.stream_offset()));
        let begun = |machine: &Machine| {
            machine.worker.occupancy().connections as u64
                + machine.worker.stats()[Count::CookiesSent]
        };
        let before = begun(machine);
        self.deliver(ports, frame)?;
        if live.flags.has(Flags::SYN) && begun(&self.kernel.machine) > before {
            self.flows.entry(ports).or_default().reopen(live.seq);
        }
        Ok(())
    }

    /// Takes the stack's next segment on `ports`, with those that TSO would have sent as part of it.
    fn next_sent(&mut self, ports: Ports, line: &Line, due: Due) -> Result<Option<Sent>> {
        let find = |runner: &Self| {
            runner.kernel.machine.sent.iter().position(|it| it.captured.ports == ports)
        };
        self.wait(due.to + PATIENCE, |runner| find(runner).is_some())?;
        let Some(mut run) = find(self).and_then(|at| self.kernel.machine.sent.remove(at)) else {
            return Ok(None);
        };
        let lacks = |run: &Captured| {
            run.segment.len < line.segment.len
                || (line.segment.flags.has(Flags::FIN) && !run.segment.flags.has(Flags::FIN))
        };
        while !self.header.strict_segments && lacks(&run.captured) {
            // A paced run takes a moment.
            self.wait(run.at + due.slack.min(PATIENCE), |runner| find(runner).is_some())?;
            let (at, sent) = (find(self), &mut self.kernel.machine.sent);
            let continues = |at: &usize| {
                sent[*at].at <= run.at + due.slack
                    && join(&mut run.captured, &sent[*at].captured, line.segment.len)
            };
            let Some(at) = at.filter(continues) else { break };
            sent.remove(at);
        }
        Ok(Some(run))
    }

    /// The line that a segment expected at `due` should answer, if the segment left before that line.
    ///
    /// An injected packet can cause a segment at once or start a timer for it. A call counts only if
    /// the segment is expected at once, for an ACK that is delayed past a `read` does not answer it.
    fn later_cause(&self, sent: &Sent, due: Due) -> Option<Input> {
        let tolerance = self.header.tolerance;
        let packet = self.last_packets.get(&sent.captured.ports).copied();
        let call = self.last_call.filter(|call| due.to <= call.at + tolerance);
        let inputs = packet.into_iter().chain(call);
        // An absolute time can place the segment before the input on purpose.
        inputs
            .filter(|input| sent.at + tolerance < input.at && input.at <= due.to + tolerance)
            .max_by_key(|input| input.line)
    }

    fn expect(&mut self, line: &Line, due: Due) -> Result<()> {
        let ports = line.ports.map_or(self.kernel.ports, |(local, remote)| Ports { local, remote });
        let previous = self.now();
        let Some(sent) = self.next_sent(ports, line, due)? else {
            return self.fail(format!("nothing was sent\nexpected: {}", line.segment));
        };
        let flow = self.flows.entry(ports).or_default();
        flow.learn(&sent.captured.segment, &line.segment);
        let mut segment = flow.translate(&sent.captured.segment);
        self.cookies.name(&mut segment, &line.segment);
        let Differences(mut found) =
            Differences::between(line, &sent.captured, &segment, self.header);
        let later_cause = self.later_cause(&sent, due);
        if !due.admits(sent.at) {
            let nearest = due.nearest(sent.at);
            let is_timer =
                sent.cause == Cause::Timer && sent.at >= previous && due.to > previous + due.slack;
            let is_pure_ack =
                segment.len == 0 && !segment.flags.has(Flags::SYN | Flags::FIN | Flags::RST);
            let is_ack_delay =
                is_pure_ack && sent.at.max(nearest) - sent.at.min(nearest) < LONGEST_ACK_DELAY;
            let is_free = (is_timer || is_ack_delay) && later_cause.is_none();
            let matter = if is_free { Matter::Free } else { Matter::Specified };
            found.push((matter, self.mistimed("it was sent", sent.at, due)));
            self.zero = self.zero + (sent.at - nearest) - (nearest - sent.at);
        }
        if let Some(Input { line, .. }) = later_cause {
            let text = format!("it left before line {line}, which should have caused it");
            found.push((Matter::Specified, text));
        }
        let (ignored, wrong): (Vec<_>, Vec<_>) = found
            .into_iter()
            .partition(|(matter, _)| (*matter, self.rigour) == (Matter::Free, Rigour::Lenient));
        let note = |(_, text)| Note { line: self.line, text: format!("ignored: {text}") };
        self.notes.extend(ignored.into_iter().map(note));
        if wrong.is_empty() {
            return Ok(());
        }
        let wrong: Vec<_> = wrong.into_iter().map(|(_, text)| text).collect();
        let ecn = codepoint(sent.captured.ecn);
        self.fail(format!(
            "{}\nexpected: {}\nsent:     {segment} [{ecn}]",
            wrong.join("; "),
            line.segment
        ))
    }

    /// A sentence about the oldest segment that no line has expected.
    fn unexpected(&mut self) -> Option<String> {
        let waiting = &self.kernel.machine.sent;
        let Sent { at, captured, .. } = waiting.front()?;
        let segment = self.flows.entry(captured.ports).or_default().translate(&captured.segment);
        let more = if waiting.len() > 1 {
            format!(", and {} more", waiting.len() - 1)
        } else {
            String::new()
        };
        Some(format!("no line expected {segment}, sent at {:.6} s{more}", (*at - self.zero).secs()))
    }

    fn execute(&mut self, statement: &'a Statement) -> Result<()> {
        let (subject, mut seen) = (self.kernel.subject(), BTreeMap::new());
        let is_shared = self.kernel.machine.worker.app().streams.len() > 1;
        let value = statement.formula.evaluate(&mut |name| {
            let read = || variables::read(name, &subject, self.kernel.machine.worker.stats());
            let value = self.assigned.get(name).copied().or_else(read);
            seen.insert(
                name.to_owned(),
                value.map_or("has no value".into(), |it| format!("is {it}")),
            );
            value
        });
        if let Some(name) = seen.keys().find(|name| is_shared && variables::is_counted(name)) {
            let what = format!("{name} in a script with more than one connection");
            return Fault::Unsupported.at(statement.line, what);
        }
        match (&statement.effect, value) {
            (Effect::Assign(name), Some(value)) => drop(self.assigned.insert(name, value)),
            (Effect::Assert, Some(value)) if value != 0 => {}
            _ => {
                let seen: String =
                    seen.iter().map(|(name, value)| format!("; {name} {value}")).collect();
                return Fault::Failed.at(statement.line, format!("{}{seen}", statement.source));
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let unexpected = self.unexpected();
        self.notes.extend(unexpected.map(|text| Note { line: self.line, text }));
        self.await_calls(|_| true)
    }
}
