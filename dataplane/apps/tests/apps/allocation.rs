use tidemark_apps::Counter::{BytesQueued, BytesReceived};
use tidemark_apps::{HttpRequest, Load, LoadResults, Workload};

use crate::pair::*;

#[test]
fn the_steady_state_allocates_nothing_even_when_results_are_taken() {
    let http = |path| Workload::Http(HttpRequest::get(path));
    for (port, workload, rate) in [
        (ECHO, Workload::Rr { size: 64 }, None),
        (ECHO, Workload::Rr { size: 64 }, Some(50_000.0)),
        (ECHO, Workload::Crr { size: 64 }, None),
        (HTTP, http("/"), None),
        (HTTP, http("/bytes/5000"), None),
        (DISCARD, Workload::Send { bytes: Some(100_000) }, None),
    ] {
        let mut spec = spec(port, workload.clone(), 8);
        spec.rate = rate;
        let load = Load::new(&spec, 0, 1).unwrap();
        let mut pair = Pair::with(server(), load, |settings| settings.limits.time_wait = 64);
        let mut interval = LoadResults::new(1);
        pair.run(ms(100));
        let allocations = allocation_counter::measure(|| {
            pair.client.app_mut().swap_results(&mut interval);
            pair.run(ms(50));
        });
        assert!(pair.counters()[BytesQueued] + pair.counters()[BytesReceived] > 100_000);
        assert_eq!(allocations.count_total, 0, "{workload:?} at {rate:?}");
    }
}
