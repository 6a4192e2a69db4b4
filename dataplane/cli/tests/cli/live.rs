//! What is shown while a run lasts.

use crate::bed::isolated;
use crate::process::{BINARY, Background, Tidemark, shell, wait_for};

#[test]
fn metrics_are_served_only_when_asked_for() {
    isolated(&["curl"], || {
        let start = |flags| {
            let mut demo =
                Tidemark::start(&format!("demo --duration 1m --interval 100ms --rate 1k {flags}"));
            demo.await_line("p99");
            demo
        };
        let silent = start("");
        assert_eq!(shell("ss -Hltn"), "");
        silent.stop();
        let demo = start("--metrics 127.0.0.1:9100");
        crate::process::run("demo --metrics 127.0.0.1:9100").assert_refused("address in use");
        let page = shell("curl -sSf --noproxy '*' http://127.0.0.1:9100/metrics");
        let sample = |name: &str| -> f64 {
            page.lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
                .unwrap()
                .parse()
                .unwrap()
        };
        let completed = sample("tidemark_requests_completed_total");
        assert!((1.0..=demo.stop().answered() as f64).contains(&completed));
        assert_eq!(sample("tidemark_response_seconds_bucket{le=\"+Inf\"}"), completed);
        assert_eq!(sample("tidemark_drops_total{reason=\"bad_checksum\"}"), 0.0);
    });
}

/// All that a terminal of `columns` holds once a demo with `flags` has ended.
fn terminal(columns: u16, flags: &str) -> String {
    terminal_with(columns, flags, |_| {})
}

/// As [`terminal`]. While the demo runs, `meanwhile` gets the command that reaches the terminal's tmux.
fn terminal_with(columns: u16, flags: &str, meanwhile: impl FnOnce(&str)) -> String {
    let folder = tempfile::tempdir().unwrap();
    let tmux = format!("tmux -u -f /dev/null -S {}/socket", folder.path().display());
    let _server = Background::start(&format!("{tmux} -D"));
    wait_for("tmux", || folder.path().join("socket").exists());
    let demo = format!("'{BINARY}' demo --interval 50ms {flags}; sleep 60");
    shell(&format!("{tmux} new-session -d -x {columns} -y 40 \"{demo}\""));
    meanwhile(&tmux);
    let screen = || shell(&format!("{tmux} capture-pane -p -S -"));
    wait_for("the summary", || screen().contains("workers busy"));
    screen()
}

/// The width of the pictures in the last dashboard on `screen`, once no row is found cut.
fn picture_width(screen: &str) -> usize {
    let row = |word| screen.lines().rfind(|line| line.contains(word)).expect(screen);
    for (word, end) in [("b/s tx, ", "b/s rx"), ("resent/s", "TLP/s"), ("CE marks  ", "reported/s")]
    {
        assert!(row(word).ends_with(end), "{screen}");
    }
    row("s left").matches(['━', '·']).count()
}

#[test]
fn the_pictures_shrink_so_that_no_figure_is_cut_at_60_columns() {
    isolated(&["tmux"], || {
        assert!((6..30).contains(&picture_width(&terminal(60, "--duration 1s"))));
    });
}

#[test]
fn the_dashboard_follows_a_terminal_that_is_resized() {
    isolated(&["tmux"], || {
        let screen = terminal_with(60, "--duration 3s --rate 1k", |tmux| {
            wait_for("a drawing", || shell(&format!("{tmux} capture-pane -p")).contains("RTO/s"));
            shell(&format!("{tmux} resize-window -x 100"));
        });
        assert_eq!(picture_width(&screen), 30);
    });
}

#[test]
fn a_terminal_shows_one_dashboard_and_then_the_summary() {
    isolated(&["tmux"], || {
        let screen = terminal(80, "--duration 1s --rate 1k");
        for row in
            ["0 s left", "failed/s", "latency p50", "RTO/s", "CE marks", "worker 0", "in all"]
        {
            assert_eq!(screen.matches(row).count(), 1, "{row} in {screen}");
        }
    });
}

#[test]
fn events_stay_above_the_dashboard_even_on_a_narrow_terminal() {
    isolated(&["tmux"], || {
        let screen = terminal(30, "--find-max --rate 80 --max-p99 1ns");
        assert_eq!(screen.matches("trial at").count(), 3, "{screen}");
        assert!(screen.matches("tidemark demo:").count() <= 1, "{screen}");
    });
}
