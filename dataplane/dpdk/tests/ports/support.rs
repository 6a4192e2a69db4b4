//! Child processes, and numbered frames to send between ports.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant as WallTime};
use std::{env, thread};

use tidemark_dpdk::{Mbuf, PortConfig, Queue, available_cores};
use tidemark_stack::{Device, Frame, Instant, Offload};

const PART: &str = "TIDEMARK_TEST_PART";
pub const PATIENCE: Duration = Duration::from_secs(30);
pub const NOW: Instant = Instant::ZERO;
/// The EtherType for local experiments.
const EXPERIMENT: [u8; 2] = [0x88, 0xb5];

/// The part that this process was started to play, if it is a child.
pub fn part() -> Option<String> {
    env::var(PART).ok()
}

/// The running test again, in a child that `wrapper` starts.
pub fn again(wrapper: &[&str], part: &str) -> Command {
    let mut command = Command::new("env");
    command.args(wrapper).arg(env::current_exe().unwrap());
    command.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    command.env(PART, part).stdout(Stdio::null());
    command
}

/// A child that is killed when the value is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Runs `test` in a new process.
pub fn alone(test: impl FnOnce()) {
    match part() {
        Some(_) => test(),
        None => assert!(again(&[], "alone").status().unwrap().success()),
    }
}

/// Runs `test` in a new process with a network namespace of its own.
pub fn in_namespace(test: impl FnOnce()) {
    if part().is_some() {
        test();
    } else if Command::new("unshare")
        .args(["--net", "true"])
        .status()
        .is_ok_and(|exit| exit.success())
    {
        assert!(again(&["unshare", "--net"], "alone").status().unwrap().success());
    } else {
        assert!(env::var_os("CI").is_none(), "this test needs root");
        let notice = format!("SKIPPED, for it needs root: {}\n", thread::current().name().unwrap());
        std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
    }
}

pub fn run(line: &str) {
    let words: Vec<_> = line.split(' ').collect();
    assert!(Command::new(words[0]).args(&words[1..]).status().unwrap().success(), "{line}");
}

pub fn cores(workers: usize) -> Vec<usize> {
    available_cores().into_iter().cycle().take(workers).collect()
}

pub fn config(spec: &str, workers: usize) -> PortConfig {
    PortConfig::new(spec.parse().unwrap(), cores(workers))
}

/// A broadcast frame whose every byte depends on `number`.
pub fn numbered(number: u32, len: usize) -> Vec<u8> {
    let mut bytes =
        [&[0xff; 6][..], &[2, 0, 0, 0, 0, 9], &EXPERIMENT, &number.to_be_bytes()].concat();
    bytes.extend((bytes.len()..len).map(|at| (at as u32).wrapping_add(number) as u8));
    bytes
}

pub fn frame(queue: &mut Queue, bytes: &[u8]) -> Mbuf {
    let mut frame = queue.allocate().unwrap();
    frame.buffer()[..bytes.len()].copy_from_slice(bytes);
    frame.seal(bytes.len(), Offload::None);
    frame
}

pub fn until(mut done: impl FnMut() -> bool) {
    let began = WallTime::now();
    while !done() {
        assert!(began.elapsed() < PATIENCE, "timed out");
        thread::sleep(Duration::from_micros(200));
    }
}

/// Sends 40 frames of `len` bytes from each queue of `from`, and checks that each reaches a queue of
/// `to` once and intact. With no `to`, they come back to `from`.
pub fn exchange(from: &mut [Queue], to: &mut [Queue], len: usize) {
    let mut sent = Vec::new();
    for queue in from.iter_mut() {
        let first = sent.len();
        sent.extend((first..first + 40).map(|number| numbered(number as u32, len)));
        let mut frames = sent[first..].iter().map(|bytes| frame(queue, bytes)).collect();
        until(|| {
            queue.transmit(NOW, &mut frames);
            frames.is_empty()
        });
    }
    let to = if to.is_empty() { from } else { to };
    let (mut frames, mut arrived) = (Vec::new(), Vec::new());
    until(|| {
        for queue in to.iter_mut() {
            queue.receive(NOW, &mut frames);
            let ours = frames.iter().map(Frame::bytes).filter(|bytes| bytes[12..14] == EXPERIMENT);
            arrived.extend(ours.map(Vec::from));
            queue.release(&mut frames);
        }
        arrived.len() >= sent.len()
    });
    arrived.sort();
    assert!(arrived == sent, "the frames changed on the way");
}
