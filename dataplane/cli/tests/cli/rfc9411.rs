//! `rfc9411`, with Linux as the device. The searches for its limits are timed, and so are under `accept`.

use serde_json::Value;

use crate::bed::{isolated, turn};
use crate::device::{TOOLS, cable, counter, forward, settings, through};
use crate::linux::Haproxy;
use crate::process::{Ended, Tidemark, file, run, shell};

/// Loads so light, and phases so short, that only a long pause of the machine could fail them.
const LIGHT: &str = "[rfc9411]\nconnection_rate = 100\nthroughput = '4Mbps'\nconnections = 20\n\
                     object_sizes = '1kB'\ninit = '100ms'\nramp_up = '200ms'\nsustain = '400ms'\nramp_down = '100ms'\n";

fn tests(ended: &Ended) -> &[Value] {
    ended.field("tests").as_array().unwrap()
}

fn criterion<'a>(test: &'a Value, name: &str) -> &'a Value {
    test["criteria"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap()
}

/// Checks that each test made transactions and that none failed. Steadiness depends on the machine.
#[track_caller]
fn assert_ran(ended: &Ended, sections: &[&str]) {
    assert_eq!(Vec::from_iter(tests(ended).iter().map(|test| &test["section"])), sections);
    for test in tests(ended) {
        let faults = criterion(test, "failed_transactions");
        assert!(faults["measured"] == 0.0 && faults["out_of"].as_u64() > Some(0), "{test}");
        assert!(test["throughput_bps"].as_f64() > test["goodput_bps"].as_f64(), "{test}");
    }
}

#[test]
fn the_https_tests_run_through_a_router() {
    isolated(TOOLS, || {
        cable();
        forward("tcp dport 443 tcp flags syn / syn,ack counter name hits");
        let ended = through(
            "rfc9411 --quick --tests 7.6,7.7,7.9 --html p.html --set tls.version=1.2",
            LIGHT,
        );
        assert_ran(&ended, &["7.6", "7.7", "7.9"]);
        assert!(counter("hits")[0] > 50 && ended.number("tests.0.tls_handshakes_per_second") > 0.0);
        assert_eq!(ended.field("tests.0.tls.ciphers.0"), "ECDHE-ECDSA-AES128-GCM-SHA256");
        assert_eq!(ended.field("tests.0.trials.0.load"), 10.0);
        assert_eq!(
            (ended.field("conforms").as_bool(), ended.count("tests.0.object_bytes")),
            (Some(false), 1000)
        );
        assert_eq!(ended.field("reference.profiles").as_array().unwrap().len(), 2);
        let page = std::fs::read_to_string(ended.folder.path().join("p.html")).unwrap();
        assert!(
            page.contains("does not conform") && page.contains("HTTP/3") && page.contains("<svg")
        );
        let again =
            run(&format!("report {}/run.json --html p.html", ended.folder.path().display()));
        assert_eq!(std::fs::read_to_string(again.folder.path().join("p.html")).unwrap(), page);
    });
}

#[test]
fn the_https_tests_run_through_haproxy_as_it_ends_tls() {
    isolated(&["ethtool", "haproxy", "openssl"], || {
        cable();
        let pem = file(b"");
        shell(&format!(
            "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -keyout - > {}",
            pem.display()
        ));
        let haproxy = Haproxy::with(&format!(
            "defaults\n mode http\n timeout connect 60s\n timeout client 60s\n timeout server 60s\n\
             listen front\n bind :443 ssl crt {}\n server tidemark 198.19.128.1:80\n",
            pem.display()
        ));
        let ended = through(
            "rfc9411 --quick --tests 7.6,7.8",
            &format!("{LIGHT}[load]\ntarget = '198.18.0.1:443'"),
        );
        assert_ran(&ended, &["7.6", "7.8", "7.8"][..tests(&ended).len().max(1)]);
        assert_eq!(criterion(&tests(&ended)[0], "unexpected_resets")["measured"], 0.0);
        assert!(haproxy.requests() > 50);
    });
}

#[test]
fn a_router_that_resets_connections_fails_validation_for_that_reason() {
    isolated(TOOLS, || {
        cable();
        forward("tcp flags syn / syn,ack numgen inc mod 2 == 0 reject with tcp reset");
        let ended = through("rfc9411 --quick --tests 7.2,7.4", LIGHT);
        assert!(
            ended.status == Some(1) && ended.stderr.contains("connections reset by the device")
        );
        let test = &tests(&ended)[0];
        assert!(test["valid"] == false && criterion(test, "unexpected_resets")["held"] == false);
        assert!(
            tests(&ended)[1]["reason"].as_str().unwrap().contains("needs a valid result of 7.2")
        );
    });
}

#[test]
fn an_interrupted_benchmark_resumes_and_refuses_other_settings() {
    let _turn = turn();
    let (folder, settings) =
        (tempfile::TempDir::new().unwrap(), file(format!("{LIGHT}[load]\nsize = 3000").as_bytes()));
    let command = format!(
        "rfc9411 {} --tests 7.1,7.3 --json {}/r.json",
        settings.display(),
        folder.path().display()
    );
    let start = || {
        Tidemark::spawn(
            std::process::Command::new(crate::process::binary()).args(command.split(' ')),
        )
    };
    let read = || {
        serde_json::from_slice::<Value>(&std::fs::read(folder.path().join("r.json")).unwrap())
            .unwrap()
    };
    let mut first = start();
    first.await_line("(2 of 2)");
    first.child.signal("INT");
    assert!(first.finish().stderr.contains("the same command resumes it"));
    let before = read();
    assert!(before["complete"] == false && before["tests"].as_array().unwrap().len() == 1);

    run(&format!("{command} --set tcp.sack=false")).assert_refused("another tcp.sack");
    assert_eq!(read(), before);
    let second = start().finish_slowly();
    let after = read();
    assert!(second.stderr.contains("resuming") && !second.stderr.contains("reference, "));
    assert_eq!((&after["tests"][0], &after["complete"]), (&before["tests"][0], &Value::Bool(true)));
    assert_eq!(
        (&after["tests"][1]["section"], &after["tests"][1]["limited_by"]),
        (&"7.3".into(), &"generator".into())
    );
}

#[test]
fn a_benchmark_that_cannot_run_is_refused_before_it_starts() {
    for (more, flags, complaint) in [
        ("", "--tests 7.10", "sections from 7.1 to 7.9"),
        ("", "--tests 7.1", "needs your own traffic"),
        ("[rfc9411]\nthroughput = '10GBps'", "", "rfc9411.throughput"),
        ("[rfc9411]\nconnection_rate = 0", "", "expected a target from 10"),
        ("[rfc9411]\nobject_sizes = ['1kB', 'big']", "", "or mix"),
        ("[rfc9411]\nconnections = '1G'", "--tests 7.5", "test 7.5: "),
        ("[load]\nworkload = 'idle'", "", "never end"),
        ("", "--html /nowhere/p.html", "its folder does not exist"),
    ] {
        let settings = settings(more);
        let ended = run(&format!("rfc9411 {} {flags}", settings.display()));
        let last = ended.stderr.lines().last().unwrap_or_default();
        assert!(ended.status == Some(2) && last.contains(complaint), "{complaint}");
    }
    let one_side = file(b"port = 'tap:a'\naddr = '198.18.0.2/24'");
    run(&format!("rfc9411 {}", one_side.display())).assert_refused("both sides");
}
