//! The manual's page on testing a load balancer, as it is written.

use std::process::Command;

use crate::bed::{isolated, make_tap};
use crate::linux::Haproxy;
use crate::process::{Tidemark, binary, repository, shell};

/// The same text for taps, with a fiftieth of each time and a hundredth of each number of thousands.
fn scaled(text: &str) -> String {
    let text = text.replace("0000:3b:00.0", "tap:tm0").replace("0000:3b:00.1", "tap:tm1");
    let word = |piece: &str| {
        let (word, end) = piece.split_at(piece.trim_end_matches([' ', ':', '"', '\n']).len());
        match word
            .split_at_checked(word.len().saturating_sub(1))
            .map(|(number, unit)| (number.parse::<u32>(), unit))
        {
            Some((Ok(seconds), "s")) => format!("{}ms{end}", seconds * 20),
            Some((Ok(thousands), "k")) => format!("{}{end}", thousands * 10),
            _ => piece.to_owned(),
        }
    };
    text.split_inclusive([' ', ':', '"', '\n']).map(word).collect()
}

#[test]
fn every_command_on_the_page_runs_against_haproxy() {
    isolated(&["haproxy"], || {
        make_tap();
        let page = std::fs::read_to_string(repository("docs/load-balancer.md")).unwrap();
        let folder = tempfile::TempDir::new().unwrap();
        let start = |command: &str| {
            let command = scaled(command).replacen("tidemark", &binary(), 1);
            Tidemark::spawn(
                Command::new("sh")
                    .args(["-c", &format!("cd {} && exec {command}", folder.path().display())]),
            )
        };
        let (mut backends, mut haproxy, mut commands) = (None, None, 0);
        for block in page.split("```").skip(1).step_by(2) {
            let (language, text) = block.split_once('\n').unwrap();
            match (language, text.lines().next().unwrap().strip_prefix("# ")) {
                (_, Some("haproxy.cfg")) => haproxy = Some(Haproxy::with(text)),
                (_, Some(name)) => std::fs::write(folder.path().join(name), scaled(text)).unwrap(),
                ("sh", _) if text.starts_with("tidemark serve") => {
                    backends.insert(start(&format!("{} -d 5min", text.trim()))).await_line("ready");
                    shell("ip addr add 198.18.1.1/24 dev tm1 && ip link set tm1 up");
                }
                ("sh", _) => {
                    let ended = start(text).finish();
                    assert!(
                        ended.status == Some(0) && !ended.stdout.contains("failures"),
                        "{text}"
                    );
                    commands += 1;
                    if commands == 1 {
                        assert_eq!(haproxy.as_ref().unwrap().requests(), 1000);
                    }
                }
                _ => {}
            }
        }
        assert_eq!(commands, 7);
        assert!(
            std::fs::read_to_string(folder.path().join("report.html"))
                .unwrap()
                .contains("POST /login")
        );
    });
}
