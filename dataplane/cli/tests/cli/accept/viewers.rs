//! What tidemark writes, in the programs that read it.

use crate::bed::{V4, address_linux, isolated};
use crate::process::{Tidemark, file, repository, run, shell};

#[test]
#[ignore = "make accept"]
fn promtool_accepts_the_metrics() {
    isolated(&["promtool", "curl"], || {
        let mut demo = Tidemark::start("demo --workload http --rate 1k -d 1min --metrics 9100");
        demo.await_line("p99");
        let page = file(shell("curl -sSf --noproxy '*' http://127.0.0.1:9100/metrics").as_bytes());
        demo.stop();
        assert_eq!(shell(&format!("promtool check metrics 2>&1 < {}", page.display())), "");
    });
}

#[test]
#[ignore = "make accept"]
fn chromium_draws_the_report_with_no_network_and_runs_none_of_its_text() {
    const MARKUP: &str = "</pre></title><img src=x><script>document.write(6*7+'ran')</script>";
    isolated(&["chromium"], || {
        let mut real = Tidemark::start("demo --duration 1s --interval 100ms").succeed().json;
        for name in ["host", "failure"] {
            real[name] = MARKUP.into();
        }
        real["config"]["seed"] = MARKUP.into();
        let real = file(real.to_string().as_bytes());
        let scenario = repository("config/scenarios/l4s.toml");
        let flags = "--set duration=2s --set warmup=1s";
        let simulated = Tidemark::start(&format!("sim {} {flags}", scenario.display())).finish();
        let (real, simulated) = (real.display(), simulated.folder.path().join("run.json"));
        let report = run(&format!("report --compare {real} {} --html p.html", simulated.display()));

        let folder = report.folder.path().display();
        let chromium = format!(
            "cd {folder} && HOME=$PWD chromium --headless --no-sandbox --enable-logging=stderr \
             --window-size=1200,1600 file://{folder}/p.html"
        );
        let document = shell(&format!("{chromium} --dump-dom 2>log"));
        assert!(document.matches("<svg").count() >= 10);
        assert!(document.contains("&lt;script&gt;document.write"));
        assert!(!["<script", "<img", "42ran"].iter().any(|markup| document.contains(markup)));
        // A fetch that the page's policy stopped, or a path that does not parse, would be logged.
        assert!(!shell(&format!("cat {folder}/log")).contains("CONSOLE"));
        shell(&format!("{chromium} --screenshot=p.png"));
        // A blank picture of this size takes 10 kB.
        assert!(report.folder.path().join("p.png").metadata().unwrap().len() > 50_000);
    });
}

#[test]
#[ignore = "make accept"]
fn chromium_is_served_by_http2_over_tls() {
    isolated(&["chromium"], || {
        let server = Tidemark::serve(&format!("--port tap:tm0 {} --listen 443=https", V4.addr()));
        address_linux("tm0");
        let home = tempfile::TempDir::new().unwrap();
        let flags =
            "--headless --no-sandbox --no-proxy-server --ignore-certificate-errors --dump-dom";
        let page =
            shell(&format!("HOME={} chromium {flags} https://{}/", home.path().display(), V4.ours));
        let results = server.stop();
        assert!(page.contains("tidemark") && results.count("requests.completed") > 0, "{page}");
        assert!(results.count("http2.connections") > 0 && results.count("http2.errors") == 0);
    });
}
