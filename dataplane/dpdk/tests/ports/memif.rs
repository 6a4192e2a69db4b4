//! memif, between two processes.

use std::os::unix::net::UnixListener;
use std::thread;
use std::time::{Duration, Instant};

use tidemark_dpdk::{Eal, Pause, Port, Queue, Role};
use tidemark_stack::Device;

use crate::support::*;

fn start(socket: &str, role: Role, workers: usize) -> (Eal, Vec<Port>) {
    start_with(socket, role, workers, true)
}

fn start_with(socket: &str, role: Role, workers: usize, prefetch: bool) -> (Eal, Vec<Port>) {
    let mut config = config(&format!("memif:{socket}"), workers);
    (config.role, config.mtu, config.patience) = (role, 9000, PATIENCE);
    config.memif_prefetch = prefetch;
    Eal::start(&[config], "").unwrap()
}

/// A server that sends every frame back, until it is killed or a minute has passed.
fn reflect(socket: &str, workers: usize) {
    let (eal, mut ports) = start(socket, Role::Server, workers);
    let (clock, began) = (eal.clock(), Instant::now());
    let work = move |mut queue: Queue, mut pause: Pause| {
        let mut frames = Vec::new();
        while began.elapsed() < 2 * PATIENCE {
            queue.receive(NOW, &mut frames);
            assert!(frames.is_empty() || queue.looks_ahead());
            queue.transmit(NOW, &mut frames);
            pause.idle(clock.now());
        }
    };
    thread::scope(|scope| {
        for queue in ports[0].take_queues() {
            queue.spawn(scope, work).unwrap();
        }
    });
}

fn visit(socket: &str, workers: usize) {
    let (eal, mut ports) = start(socket, Role::Client, workers);
    let mut queues = ports[0].take_queues();
    exchange(&mut queues, &mut [], 9018);
    assert!(queues[0].looks_ahead());
    drop(queues);
    eal.shutdown(ports).unwrap();
}

/// Sends until the server leaves, then checks that frames for it are dropped and counted.
fn outlast(socket: &str) {
    let (eal, mut ports) = start(socket, Role::Client, 1);
    let (mut queue, mut frames) = (ports[0].take_queues().remove(0), Vec::new());
    std::fs::write(format!("{socket}.up"), "").unwrap();
    let began = Instant::now();
    while ports[0].drops().link_down == 0 {
        assert!(began.elapsed() < PATIENCE);
        queue.receive(NOW, &mut frames);
        queue.release(&mut frames);
        frames.extend((0..32).map(|number| frame(&mut queue, &numbered(number, 60))));
        queue.transmit(NOW, &mut frames);
    }
    assert!(!ports[0].link().up);
    drop((frames, queue));
    eal.shutdown(ports).unwrap();
}

/// Reads the link and the counters while its server is replaced, then talks to the new server.
/// It also does without prefetching.
fn rejoin(socket: &str) {
    let (eal, mut ports) = start_with(socket, Role::Client, 1, false);
    let mut queues = ports[0].take_queues();
    let await_link = |up| until(|| ports[0].drops().tx_errors == 0 && ports[0].link().up == up);
    std::fs::write(format!("{socket}.up"), "").unwrap();
    await_link(false);
    std::fs::write(format!("{socket}.down"), "").unwrap();
    await_link(true);
    exchange(&mut queues, &mut [], 60);
    assert!(!queues[0].looks_ahead());
    drop(queues);
    eal.shutdown(ports).unwrap();
}

/// Plays this process's part and returns `None`, or returns a directory for the test's socket.
fn direct() -> Option<(tempfile::TempDir, String)> {
    let Some(part) = part() else {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("memif").display().to_string();
        return Some((directory, socket));
    };
    match part.splitn(3, ' ').collect::<Vec<_>>()[..] {
        ["reflect", workers, socket] => reflect(socket, workers.parse().unwrap()),
        ["visit", workers, socket] => visit(socket, workers.parse().unwrap()),
        ["rejoin", _, socket] => rejoin(socket),
        [_, _, socket] => outlast(socket),
        _ => panic!("{part}"),
    }
    None
}

fn launch(part: &str, socket: &str) -> Running {
    Running(again(&[], &format!("{part} {socket}")).spawn().unwrap())
}

fn launch_flood(socket: &str) -> Running {
    let client = launch("outlast 1", socket);
    until(|| std::fs::remove_file(format!("{socket}.up")).is_ok());
    thread::sleep(Duration::from_millis(20));
    client
}

#[test]
fn a_server_takes_clients_with_fewer_and_more_workers_in_turn() {
    let Some((_directory, socket)) = direct() else { return };
    drop(UnixListener::bind(&socket).unwrap());
    let _server = launch("reflect 2", &socket);
    for client in ["visit 1", "visit 3", "visit 2"] {
        assert!(launch(client, &socket).0.wait().unwrap().success(), "{client}");
    }
}

#[test]
fn a_client_rejoins_a_new_server_while_its_link_and_counters_are_read() {
    let Some((_directory, socket)) = direct() else { return };
    let server = launch("reflect 1", &socket);
    let mut client = launch("rejoin 1", &socket);
    until(|| std::fs::remove_file(format!("{socket}.up")).is_ok());
    drop(server);
    until(|| std::fs::remove_file(format!("{socket}.down")).is_ok());
    let _server = launch("reflect 1", &socket);
    assert!(client.0.wait().unwrap().success());
}

#[test]
fn either_end_survives_the_others_death_in_mid_burst() {
    let Some((_directory, socket)) = direct() else { return };
    let server = launch("reflect 1", &socket);
    for _ in 0..5 {
        drop(launch_flood(&socket));
    }
    assert!(launch("visit 1", &socket).0.wait().unwrap().success());
    let mut client = launch_flood(&socket);
    drop(server);
    assert!(client.0.wait().unwrap().success());
}
