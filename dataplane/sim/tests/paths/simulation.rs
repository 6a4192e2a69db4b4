//! The event loop itself, under the real services and workloads.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

use tidemark_apps::{Counter, HttpRequest, Load, LoadSpec, Server, Service, ServiceSpec, Workload};
use tidemark_sim::{Direction, Loss, Path, Simulation};
use tidemark_stack::tcp::Congestion;
use tidemark_stack::{Count, Instant, Span};

use crate::experiments::{Bulk, at, bulk, flow, path};

fn lossy() -> Path {
    let mut link = path(Some(20), 10).forward;
    (link.loss, link.jitter, link.corrupt) = (Loss::Random(0.02), Span::from_millis(1), 0.01);
    Path::symmetric(link)
}

fn verified(workload: Workload, service: Service, seed: u64) -> Bulk {
    let flow = flow(Congestion::Cubic, |_| {});
    let mut load = LoadSpec::new(SocketAddr::new(flow.server_ip(0), 80), workload, 4);
    (load.verify, load.timeout) = (true, None);
    let mut service = ServiceSpec::new(80, service);
    service.verify = true;
    let (load, server) = (Load::new(&load, 0, 1).unwrap(), Server::new(&[service]).unwrap());
    let mut sim = Simulation::new(&lossy(), seed).unwrap();
    sim.add_flow(&flow, load, server).unwrap();
    sim
}

fn frames(seed: u64, drive: impl FnOnce(&mut Bulk)) -> Vec<(Instant, Vec<u8>)> {
    let mut sim = verified(Workload::Rr { size: 5000 }, Service::Echo, seed);
    let frames = Rc::new(RefCell::new(Vec::new()));
    let log = frames.clone();
    sim.capture(move |time, frame| log.borrow_mut().push((time, frame.to_vec())));
    drive(&mut sim);
    sim.run_until(at(2000));
    let stats = sim.client(0).stats();
    assert_eq!(frames.borrow().len() as u64, stats[Count::PacketsRx] + stats[Count::PacketsTx]);
    frames.take()
}

#[test]
fn a_seed_fixes_every_frame_and_its_time_however_the_run_is_sampled() {
    let sampled = frames(7, |sim| {
        for millis in 0..2000 {
            sim.run_until(at(millis));
            sim.sample(0);
        }
    });
    assert!(sampled.len() > 1000 && sampled.is_sorted_by_key(|(time, _)| *time));
    assert!(sampled == frames(7, |_| {}));
    assert!(sampled != frames(8, |_| {}));
}

#[test]
fn every_workload_moves_verified_data_over_a_lossy_path() {
    for (workload, service) in [
        (Workload::Rr { size: 3000 }, Service::Echo),
        (Workload::Crr { size: 3000 }, Service::Echo),
        (Workload::Send { bytes: Some(50_000) }, Service::Discard),
        (Workload::Recv { bytes: Some(50_000) }, Service::Source),
        (Workload::Http(HttpRequest::get("/bytes/20000")), Service::Http),
    ] {
        let mut sim = verified(workload.clone(), service, 1);
        sim.run_until(at(10_000));
        let (results, served) =
            (sim.client(0).app().results().total(), sim.server(0).app().counters());
        assert!(results[Counter::Completed] > 20, "{workload:?}");
        let errors = results[Counter::IntegrityErrors] + served[Counter::IntegrityErrors];
        assert_eq!((errors, results[Counter::Failed]), (0, 0), "{workload:?}");
    }
}

#[test]
fn a_flow_starts_at_its_time_and_has_its_extra_delay() {
    let mut flows = [0, 1].map(|_| flow(Congestion::Cubic, |tcp| tcp.receive_buffer = 100_000));
    (flows[1].start, flows[1].extra_delay) = (Span::from_secs(1), Span::from_millis(30));
    let mut sim = bulk(&path(None, 10), &flows, None);
    sim.run_until(at(999));
    assert!(sim.sample(0).delivered > 0);
    assert_eq!(sim.client(1).stats()[Count::PacketsTx], 0);
    sim.run_until(at(1500));
    let min_rtts = [0, 1].map(|flow| sim.info(flow, Direction::Forward).unwrap().min_rtt);
    assert_eq!(min_rtts.map(|rtt| (rtt.unwrap().secs() * 1e6).round()), [10_000.0, 40_000.0]);
}

#[test]
fn a_window_beyond_the_bdp_shows_as_queue_in_samples_and_reports() {
    let flows = [flow(Congestion::Cubic, |tcp| tcp.receive_buffer = 200_000)];
    let mut sim = bulk(&path(Some(40), 10), &flows, None);
    sim.run_until(at(4000));
    sim.begin_measurement();
    sim.run_until(at(6000));
    let (sample, report) = (sim.sample(0), sim.report(Direction::Forward));
    let queueing = sample.srtt.unwrap().secs() - 0.010;
    assert!(queueing > 0.010 && sample.flight > sample.queue_bytes);
    assert!((sample.queue_delay.secs() - queueing).abs() < 0.002, "{sample:?}");
    assert!((report.queue_delay.quantile(0.5).secs() - queueing).abs() < 0.002);
    assert!(report.utilisation.unwrap() > 0.999);
    assert!((sim.goodput(0) / (40e6 * 1448.0 / 1514.0) - 1.0).abs() < 0.005);
}

#[test]
fn an_ipv6_flow_is_refused_on_a_path_below_its_minimum_mtu() {
    let (mut path, mut flow) = (path(None, 10), flow(Congestion::Cubic, |_| {}));
    (path.reverse.mtu, flow.ipv6) = (Some(1000), true);
    let server = || Server::new(&[ServiceSpec::new(9, Service::Discard)]).unwrap();
    let error = Simulation::new(&path, 1).unwrap().add_flow(&flow, server(), server()).unwrap_err();
    assert!(error.to_string().ends_with("use at least 1280"));
}

#[test]
fn a_run_that_is_told_to_stop_stays_at_its_last_event_and_goes_on_unchanged() {
    let interrupted = frames(7, |sim| {
        let mut stops = 0;
        while sim.now() < at(2000) {
            sim.run_while(at(2000), || false);
            assert!(sim.now() <= sim.next_event());
            stops += 1;
        }
        assert!(stops > 3);
    });
    assert!(interrupted == frames(7, |_| {}));
}

#[test]
fn time_passes_on_a_path_with_no_delay_and_no_rate() {
    let mut sim = bulk(&Path::default(), &[flow(Congestion::Cubic, |_| {})], None);
    let mut questions = 0..10_000;
    sim.run_while(at(1), || questions.next().is_some());
    assert_eq!(sim.now(), at(1));
    assert!(sim.sample(0).delivered > 0);
}
