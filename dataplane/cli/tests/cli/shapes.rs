//! Stages, targets and payloads, as the results and the wire show them.

use crate::bed::{V4, isolated, make_tap, turn};
use crate::linux::{Nginx, listen};
use crate::process::{Tidemark, file, run, shell};

#[test]
fn each_stage_is_reported_by_itself_and_merged_with_its_like() {
    let _turn = turn();
    let flags = "demo -c 20 --path 3:/ --path /bytes/x --stage ramp:2k:300ms --stage hold:400ms --stage ramp:0:300ms";
    let runs = [0, 1].map(|_| Tidemark::start(flags).succeed());
    let first = &runs[0];
    let of_stages =
        |name: &str| [0, 1, 2].map(|stage| first.number(&format!("stages.{stage}.{name}")));
    assert_eq!((of_stages("start_s"), of_stages("duration_s")), ([0.0, 0.3, 0.7], [0.3, 0.4, 0.3]));
    assert_eq!(of_stages("requests.completed"), of_stages("latency_us.count"));
    assert_eq!(of_stages("requests.completed").iter().sum::<f64>(), first.answered() as f64);
    assert_eq!(first.count("http.codes.200") + first.count("http.codes.404"), first.answered());
    assert!(
        first.stdout.contains("stage 1       hold:400ms: ")
            && first.stdout.contains("20 open at the peak")
    );

    let files = runs
        .each_ref()
        .map(|run| run.folder.path().join("run.json").display().to_string())
        .join(" ");
    let sum = Tidemark::start(&format!("report {files} --html page.html")).finish();
    for name in [
        "stages.1.latency_us.count",
        "targets.0.latency_us.count",
        "http.codes.404",
        "connections.peak",
    ] {
        assert_eq!(sum.count(name), runs[0].count(name) + runs[1].count(name), "{name}");
    }
    assert!(
        std::fs::read_to_string(sum.folder.path().join("page.html"))
            .unwrap()
            .contains("1 hold:400ms")
    );
}

#[test]
fn each_target_has_its_own_results_without_the_warm_up() {
    isolated(&["nginx"], || {
        make_tap();
        let (_nginx, linux) = (Nginx::start(), V4.linux);
        let urls = format!(
            "http://{linux}/file http://{linux}:81/ -c 4 --requests-per-connection 5 -R 500 --warmup 200ms -d 500ms"
        );
        let results =
            Tidemark::start(&format!("load --port tap:tm0 {} {urls}", V4.addr())).succeed();
        let mut whole = results.field("requests").clone();
        // A request is held up before it has a target, so only the whole run counts that.
        (whole["late"], whole["waited"]) = (0.into(), 0.into());
        assert_eq!(results.field("targets.0.requests"), &whole);
        assert_eq!(results.field("targets.0.latency_us"), results.field("latency_us"));
        assert_eq!(results.field("targets.1.connect_errors"), results.field("connects.errors"));
        assert!(results.stdout.contains(&format!("targets       {linux}:81: ")));
    });
}

#[test]
fn a_random_payload_does_not_compress_and_the_pattern_does() {
    isolated(&["xz"], || {
        make_tap();
        static SHRUNK: std::sync::Mutex<Vec<u64>> = std::sync::Mutex::new(Vec::new());
        listen(9, |mut stream| {
            let mut bytes = Vec::new();
            std::io::Read::read_to_end(&mut stream, &mut bytes)?;
            let received = file(&bytes);
            let size = shell(&format!("xz -c < {} | wc -c", received.display()));
            SHRUNK.lock().unwrap().push(size.trim().parse().unwrap());
            Ok(())
        });
        for payload in ["pattern", "random"] {
            crate::bed::load_on_tap(
                V4,
                9,
                &format!("--workload send --bytes 1MB -c 1 -n 1 --payload {payload}"),
            )
            .succeed();
        }
        let sizes = SHRUNK.lock().unwrap().clone();
        assert!(sizes[0] < 10_000 && sizes[1] >= 1_000_000, "{sizes:?}");
    });
}

#[test]
fn braces_are_sent_as_written_unless_asked_with_a_note() {
    let settings = file(b"load.path = '/{request}'");
    let [plain, told] = ["", "--set load.template=false"]
        .map(|flags| run(&format!("check {} {flags}", settings.display())));
    assert!(plain.stdout.contains("\"template\": false") && plain.stderr.contains("--template"));
    assert_eq!((told.status, &*told.stderr), (Some(0), ""));
}
