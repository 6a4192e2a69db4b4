//! Every file in `config/`.

use std::path::PathBuf;

use crate::bed::{V4, address_linux, isolated};
use crate::linux::echo;
use crate::process::{Tidemark, repository, run};

fn files(folder: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(repository(folder)).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_file()).collect()
}

#[test]
fn every_configuration_is_checked_and_runs() {
    isolated(&[], || {
        let memif = repository("config/serve-memif.toml");
        let server = Tidemark::serve(&format!("--config {} --connections 100k", memif.display()));
        for file in files("config") {
            assert_eq!(run(&format!("check {}", file.display())).status, Some(0));
            let flags = format!("--config {}", file.display());
            match file.file_stem().unwrap().to_str().unwrap() {
                // The second is run through a router, by the tests of both sides.
                "serve-memif" | "rfc9411" => {}
                "serve-tap" => {
                    let server = Tidemark::serve(&flags);
                    address_linux("tm0");
                    echo(V4.ours_at(7), 1000);
                    server.stop();
                }
                name => {
                    let command = name.split('-').next().unwrap();
                    let results =
                        Tidemark::start(&format!("{command} {flags} --duration 500ms")).succeed();
                    assert!(results.count("connections.opened") > 0);
                    assert_eq!(results.count("requests.failed"), 0);
                    assert!(!results.stderr.contains("note:"));
                }
            }
        }
        assert!(server.stop().count("payload.verified") > 0);
    });
}

#[test]
fn every_scenario_is_checked_and_runs() {
    for file in files("config/scenarios") {
        assert_eq!(run(&format!("check {}", file.display())).status, Some(0));
        let results =
            Tidemark::start(&format!("sim {} --set duration=3s --set warmup=0", file.display()))
                .finish();
        assert_eq!((results.status, results.count("integrity_errors")), (Some(0), 0));
        assert!(results.count("bytes.tx") + results.count("bytes.rx") > 0);
    }
}
