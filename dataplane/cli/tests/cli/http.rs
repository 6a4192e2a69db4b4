//! HTTP against the software that people run.

use crate::bed::{V4, isolated, load_on_tap, make_tap, serve_on_tap};
use crate::linux::{Haproxy, MB, Nginx, noise};
use crate::process::{file, shell, wait_for};

const BRIEFLY: &str = "--connections 8 --duration 200ms --set drain=30s";
const PATHS: [&str; 4] = ["/file", "/chunked", "/closing", "/unframed"];

#[test]
fn each_kind_of_response_is_counted_as_nginx_logs_it() {
    isolated(&["nginx"], || {
        make_tap();
        let nginx = Nginx::start();
        let mut requests = 0;
        let paths = PATHS.map(|path| (format!("--path {path}"), "2xx"));
        let others = [
            ("--path /file --method HEAD", "2xx"),
            ("--path /file --header If-None-Match:*", "3xx"),
            ("--path /file --method POST --body a=1", "4xx"),
        ];
        for (flags, class) in paths.into_iter().chain(others.map(|(it, class)| (it.into(), class)))
        {
            let results = load_on_tap(V4, 80, &format!("{flags} {BRIEFLY}")).succeed();
            assert_eq!(results.count(&format!("http.status.{class}")), results.answered());
            let closes = flags.contains("closing") || flags.contains("unframed");
            let least = if closes { results.answered() } else { 8 };
            assert!((least..=least + 8).contains(&results.count("connections.opened")), "{flags}");
            requests += results.answered();
            wait_for("nginx's log", || nginx.requests() >= requests);
            assert_eq!(nginx.requests(), requests, "{flags}");
        }
    });
}

#[test]
fn requests_through_haproxy_are_counted_as_nginx_logs_them() {
    isolated(&["nginx", "haproxy"], || {
        make_tap();
        let nginx = Nginx::start();
        let _haproxy = Haproxy::start("");
        let flags = format!("--path {} {BRIEFLY} --duration 500ms", PATHS.join(" --path "));
        let results = load_on_tap(V4, 8080, &flags).succeed();
        assert_eq!(results.count("http.status.2xx"), results.answered());
        wait_for("nginx's log", || nginx.requests() >= results.answered());
        assert_eq!(nginx.requests(), results.answered());
    });
}

#[test]
fn wrk_ab_and_curl_meet_no_error() {
    isolated(&["wrk", "ab", "curl"], || {
        let (server, body) = (serve_on_tap(""), file(&noise(1, 2 * MB)));
        let (url, body) = (format!("http://{}/bytes/2000", V4.ours), body.display());

        let wrk = shell(&format!("wrk -t 1 -c 16 -d 1s --timeout 30s {url}"));
        assert!(!wrk.contains("errors") && !wrk.contains("Non-2xx"), "{wrk}");
        let (before, _) = wrk.split_once(" requests in").unwrap();
        let mut requests: u64 = before.split_whitespace().last().unwrap().parse().unwrap();
        assert!(requests > 0);

        for (flags, count) in [("", 200), ("-k", 200), ("-i", 200), (&format!("-p {body}"), 8)] {
            let ab = shell(&format!("ab -n {count} -c 4 {flags} {url}")).replace(' ', "");
            let whole = format!("Completerequests:{count}\nFailedrequests:0\n");
            assert!(ab.contains(&whole) && !ab.contains("Non-2xx"), "{ab}");
            assert_eq!(ab.contains("Keep-Aliverequests:200"), flags == "-k");
            requests += count;
        }

        let upload = format!("--data-binary @{body}");
        let chunked = format!("{upload} -H 'Transfer-Encoding: chunked'");
        let expecting = format!("-T {body} -H 'Expect: 100-continue'");
        for flags in ["", "--http1.0", "--http2", "--head", &upload, &chunked, &expecting] {
            let told = "-o /dev/null -w '%{http_code} %{size_download}'";
            let curl = shell(&format!("curl -sS --noproxy '*' -m 60 {told} {flags} {url}"));
            assert_eq!(curl, if flags == "--head" { "200 0" } else { "200 2000" }, "{flags}");
            requests += 1;
        }
        // wrk leaves a request on each connection when it stops, and ab may too.
        let results = server.stop();
        assert!((requests..=requests + 32).contains(&results.count("requests.completed")));
        assert_eq!(results.count("requests.errors.malformed"), 0);
    });
}

#[test]
fn responses_have_a_date_if_asked_and_a_request_with_no_host_is_refused() {
    isolated(&["curl"], || {
        let server = crate::bed::serve_on_tap("--set serve.date=true");
        let curl = |flags| {
            shell(&format!("curl -sS --noproxy '*' -m 30 {flags} http://{}/bytes/5", V4.ours))
        };
        let now = || shell("date +%s").trim().parse::<u64>().unwrap();
        let (before, date) = (now(), curl("-o /dev/null -w '%header{date}'"));
        let told: u64 = shell(&format!("date +%s -d '{date}'")).trim().parse().unwrap();
        assert!(date.ends_with(" GMT") && (before - 1..=now() + 1).contains(&told), "{date}");
        assert_eq!(curl("-H Host: -w '%{http_code}'"), "400");
        server.stop();
    });
}
