//! URLs, steps, pipelines and checks against real servers, whose own counts must equal ours.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::bed::{V4, isolated, make_tap};
use crate::linux::{Haproxy, Nginx, Redis, capture};
use crate::process::{Ended, Tidemark, binary, file, repository, run, shell};
use crate::router;

/// Runs a load on the tap with `flags`, and then with each of `whole` as one argument.
fn load(flags: &str, whole: &[&str]) -> Ended {
    let words = format!("load --port tap:tm0 {} --json run.json {flags}", V4.addr());
    Tidemark::spawn(Command::new(binary()).args(words.split_whitespace()).args(whole)).finish()
}

const SHOP: &str = r#"
    location = /login { add_header Set-Cookie "id=$arg_user; HttpOnly"; return 200 "welcome"; }
    location /account { if ($cookie_id != $arg_user) { return 403; } return 200 "yours"; }
    location / { return 200 "any"; }"#;

const SESSION: &str = r#"
    [load]
    template = true
    expect_status = 200
    connections = 8
    requests = 400
    [[load.step]]
    method = "POST"
    path = "/login?user=u{connection}"
    body = "nonce={random}"
    [[load.step]]
    path = "/account?user=u{connection}"
    expect_body = "yours""#;

#[test]
fn sessions_and_pipelines_are_counted_as_nginx_and_haproxy_count_them() {
    isolated(&["nginx", "haproxy"], || {
        make_tap();
        // It closes in the middle of a session, and of a pipeline.
        let nginx = Nginx::with(&format!("keepalive_requests 51; {SHOP}"));
        let (haproxy, session) = (Haproxy::start(""), file(SESSION.as_bytes()));
        for port in [80, 8080] {
            let url = format!("http://shop.example:{port} --resolve shop.example={}", V4.linux);
            let results = load(&format!("{url} --config {}", session.display()), &[]);
            assert_eq!([results.answered(), results.count("http.codes.200")], [400; 2]);
            let log = nginx.take_log(400);
            for (step, path) in ["/login", "/account"].iter().enumerate() {
                let logged = log.iter().filter(|line| line.contains(path)).count() as u64;
                assert_eq!(results.count(&format!("steps.{step}.requests.completed")), logged);
            }

            let results = load(
                &format!("{url}  --path /{{request}} --template -c 4 --pipeline 16 -n 1000"),
                &[],
            );
            assert_eq!((results.status, results.answered()), (Some(0), 1000));
            let paths = nginx
                .take_log(1000)
                .into_iter()
                .map(|line| line.split(' ').nth(1).unwrap().to_owned());
            assert_eq!(
                BTreeSet::from_iter(paths),
                (1..=1000).map(|number| format!("/{number}")).collect()
            );
        }
        assert_eq!(haproxy.requests(), 1400);

        let without_cookie = format!("http://{}/account?user=u1 -n 5", V4.linux);
        let results = load(&format!("{without_cookie} --expect-status 2xx"), &[]);
        assert!(
            results.status == Some(1) && results.stderr.contains("no request passed its check")
        );
        assert_eq!(
            [results.count("requests.errors.unexpected_status"), results.count("http.codes.403")],
            [5; 2]
        );
        assert_eq!(
            load(&format!("{without_cookie} --expect-status 403 --max-errors 0"), &[]).status,
            Some(0)
        );

        for workload in ["rr", "rr --size 5000", "send"] {
            let results =
                load(&format!("--target {}:80 --workload {workload} -c 2 -d 200ms", V4.linux), &[]);
            assert!(
                results.status == Some(1) && results.stderr.contains("speaks HTTP"),
                "{workload}"
            );
            assert_eq!(results.count("integrity_errors"), 0);
        }
    });
}

#[test]
fn a_url_is_asked_for_as_curl_asks_for_it() {
    isolated(&["nginx", "curl"], || {
        make_tap();
        let nginx = Nginx::with(SHOP);
        let urls = [
            "http://shop.example",
            "HTTP://shop.example:80/a/./b/../c?d=/../e,f#g",
            "http://user:p%40ss@shop.example/{a}|[b]'?c='\"",
            "http://198.18.0.1?a",
            "http://0xc6.18.0.1/a%2Fb//c",
        ];
        for url in urls {
            let flags = ["-sSg", "--noproxy", "*", "--resolve", "shop.example:80:198.18.0.1", url];
            assert!(Command::new("curl").args(flags).output().unwrap().status.success());
        }
        let expected = BTreeSet::from_iter(nginx.take_log(urls.len()));
        let resolve = format!("--resolve shop.example:80:{} -n 200 -c 4", V4.linux);
        assert_eq!(load(&resolve, &urls).answered(), 200);
        assert_eq!(BTreeSet::from_iter(nginx.take_log(200)), expected);

        let list =
            file(format!("\u{feff}# saved on Windows\r\n\r\n{}", urls.join(" \r\n")).as_bytes());
        assert_eq!(load(&format!("{resolve} --path-file {}", list.display()), &[]).answered(), 200);
        assert_eq!(BTreeSet::from_iter(nginx.take_log(200)), expected);
    });
}

#[test]
fn a_name_is_found_by_the_host_in_the_version_of_our_address() {
    isolated(&["mount"], || {
        let hosts = file(b"2001:db8::1 shop.example\n198.18.0.1 shop.example\n");
        let check = |addr: &str, name: &str| {
            let settings =
                format!("port = 'null'\naddr = '{addr}'\nload.target = 'http://{name}/'");
            let (hosts, settings) = (hosts.display(), file(settings.as_bytes()));
            let script = format!(
                "mount --bind {hosts} /etc/hosts && exec {} check {}",
                binary(),
                settings.display()
            );
            Tidemark::spawn(Command::new("unshare").args(["--mount", "sh", "-c", &script])).finish()
        };
        // The target must be on the link, so only the right one of the two will do.
        for addr in ["198.18.0.2/24", "2001:db8::2/64"] {
            assert_eq!(check(addr, "shop.example").status, Some(0));
        }
        check("198.18.0.2/24", "absent.example").assert_refused("--resolve absent.example=IP");
    });
}

#[test]
fn ping_set_and_get_are_counted_as_redis_counts_them() {
    isolated(&["redis-server", "redis-cli"], || {
        make_tap();
        let (redis, steps) = (Redis::start(), repository("config/demo-steps.toml"));
        let flags = format!("--target {}:6379 --config {} -c 5", V4.linux, steps.display());
        for more in ["-n 3000", "-n 3000 --pipeline 10", "-R 2k -d 300ms --set drain=30s"] {
            redis.ask("config resetstat");
            let (results, calls) =
                (load(&format!("{flags} {more}"), &[]), redis.ask("info commandstats"));
            assert!(!more.starts_with("-n") || results.answered() == 3000);
            for (step, name) in ["ping", "set", "get"].iter().enumerate() {
                let ours = results.count(&format!("steps.{step}.requests.completed"));
                assert!(
                    calls.contains(&format!("cmdstat_{name}:calls={ours},")),
                    "{ours}: {calls}"
                );
            }
        }
        let results = load(&format!("{flags} -n 15 --set load.step.2.expect=$3"), &[]);
        assert_eq!(
            results.count("steps.2.requests.errors.unexpected_bytes"),
            results.count("requests.failed")
        );
        assert!(results.count("requests.failed") > 0);
    });
}

/// The payload of each connection to Redis in a capture, as tshark puts it together: the client's and the server's.
fn payloads(capture: &str, connections: usize) -> Vec<[String; 2]> {
    let follow =
        String::from_iter((0..connections).map(|stream| format!(" -z follow,tcp,raw,{stream}")));
    let text = shell(&format!("tshark -q -r {capture} {follow}"));
    let both = |stream: &str| {
        let lines =
            || stream.lines().filter(|line| line.trim().bytes().all(|it| it.is_ascii_hexdigit()));
        [false, true].map(|is_server| {
            lines().filter(|line| line.starts_with('\t') == is_server).map(str::trim).collect()
        })
    };
    text.split("Follow:").skip(1).map(both).collect()
}

#[test]
fn a_captured_redis_client_is_replayed_through_a_router_byte_for_byte() {
    isolated(
        &[router::TOOLS, &["redis-server", "redis-cli", "dumpcap", "tshark"]].concat(),
        || {
            let (_router, redis) = (router::start(), Redis::start());
            // redis-cli begins with COMMAND DOCS, whose answer can differ from one time to the next.
            redis.ask("ACL SETUSER default -command");
            let files = [file(b""), file(b""), file(b"")];
            let [original, replayed, steps] = files.each_ref().map(|path| path.to_str().unwrap());
            let value = "\\x00\\xffab".repeat(2000);
            let commands = file(
                format!("PING\nSET tide \"{value}\"\nGET tide\nSTRLEN tide\nGET absent\n")
                    .as_bytes(),
            );
            capture("-i lo", "127.0.0.1:9".parse().unwrap(), original, || {
                assert!(redis.ask(&format!("< {}", commands.display())).contains("8000"));
            });
            std::fs::write(steps, run(&format!("import {original}")).stdout).unwrap();
            let count = std::fs::read_to_string(steps).unwrap().matches("[[load.step]]").count();

            capture("-i far", "198.18.1.1:9".parse().unwrap(), replayed, || {
                let place = format!(
                    "{} {} --gateway 198.18.0.1 --target 198.18.1.2:6379",
                    router::PORT,
                    V4.addr()
                );
                let results = Tidemark::start(&format!(
                    "load --config {steps} {place} -c 3 --set load.reconnect=false"
                ))
                .succeed();
                assert_eq!(results.answered(), 3 * count as u64);
            });
            let expected = payloads(original, 1).remove(0);
            assert!(expected.iter().all(|half| half.len() > 16_000));
            assert!(payloads(replayed, 3) == vec![expected; 3], "the payloads differ");
        },
    );
}

#[test]
fn the_service_steps_answers_linux_however_the_requests_are_cut() {
    isolated(&[], || {
        let steps = repository("config/demo-steps.toml");
        let server = Tidemark::serve(&format!(
            "--port tap:tm0 {} --listen 6379=steps --config {}",
            V4.addr(),
            steps.display()
        ));
        crate::bed::address_linux("tm0");
        let mut client = TcpStream::connect(V4.ours_at(6379)).unwrap();
        for piece in [
            "PI",
            "NG\r\n*3\r\n$3\r\nSET\r\n$4\r\ntide\r\n$4\r\nhigh\r\n*2\r\n$3\r\nGET\r\n$4\r\ntide\r\nPING\r\n",
        ] {
            client.write_all(piece.as_bytes()).unwrap();
        }
        client.shutdown(std::net::Shutdown::Write).unwrap();
        let mut answers = String::new();
        client.read_to_string(&mut answers).unwrap();
        assert_eq!(answers, "+PONG\r\n+OK\r\n$4\r\nhigh\r\n+PONG\r\n");
        assert_eq!(server.stop().count("requests.completed"), 4);
    });
}
