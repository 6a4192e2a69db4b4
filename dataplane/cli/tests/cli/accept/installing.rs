//! The ways to get tidemark, each from nothing to a running demo.

use super::machine::{Machine, Stock};
use crate::bed::{isolated, turn};
use crate::process::{repository, shell};

#[track_caller]
fn assert_measured(summary: &str) {
    eprintln!("{summary}");
    for figure in ["requests/s", "completed, 0 failed", "goodput", "p99"] {
        assert!(summary.contains(figure), "{figure}");
    }
}

#[test]
#[ignore = "make accept"]
fn the_package_runs_in_a_clean_root() {
    let stock = Stock::prepare();
    isolated(&[], || {
        let folder = tempfile::tempdir().unwrap();
        let machine = Machine::new("clean", folder.path(), &[&stock.root]);
        std::fs::copy(&stock.package, machine.files().join("tidemark.deb")).unwrap();
        machine.run("apt-get update; apt-get install -y /tidemark.deb; dpkg --verify tidemark");
        let nobody = "setpriv --reuid=nobody --regid=nogroup --clear-groups";
        assert_measured(&machine.run(&format!("{nobody} tidemark demo --duration 1s")));
        // These need drivers that the binary does not link.
        assert_measured(&machine.run(
            "cd /usr/share/doc/tidemark/examples
             tidemark serve --config serve-memif.toml --duration 1min >/dev/null &
             tidemark load --config load-http.toml --duration 1s",
        ));
        let installed = machine.run(
            "cd /usr/share; zcat man/man1/tidemark-load.1.gz
             ls zsh/vendor-completions/_tidemark fish/vendor_completions.d/tidemark.fish
             bash -n bash-completion/completions/tidemark; ls tidemark/ansible/run.yml",
        );
        assert!(installed.contains(r"\-\-find\-max"));
    });
}

#[test]
#[ignore = "make accept"]
fn cargo_installs_from_a_git_url() {
    let (_turn, folder) = (turn(), tempfile::tempdir().unwrap());
    let (folder, source) = (folder.path().display(), repository("").canonicalize().unwrap());
    let url = format!("file://{}", source.display());
    assert_measured(&shell(&format!(
        "cd {folder} && cargo install --locked --root . --git {url} tidemark &&
         bin/tidemark demo --duration 1s"
    )));
}

#[test]
#[ignore = "make accept"]
fn make_run_works_in_a_fresh_clone() {
    let (_turn, folder) = (turn(), tempfile::tempdir().unwrap());
    let (folder, source) = (folder.path().display(), repository(""));
    let clone = format!("git clone -q {} {folder}", source.display());
    assert_measured(&shell(&format!("{clone} && make -sC {folder} run")));
}
