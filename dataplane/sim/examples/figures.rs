//! Prints the tables of `docs/recovery.md` and `docs/ecn.md`.
//!
//! Run it with `cargo run --release -p tidemark-sim --example figures`.

#[path = "../tests/paths/experiments.rs"]
mod experiments;

use experiments::*;
use tidemark_sim::Hardware::Legacy;
use tidemark_sim::{Direction, Nic, jain_index};
use tidemark_stack::tcp::Congestion::{Cubic, Prague, Reno};

fn table(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn models() {
    table(
        "Segments for each round trip",
        &["control", "RTT", "loss", "measured", "model", "difference"],
    );
    for (congestion, rtt) in [(Reno, 100), (Cubic, 100), (Cubic, 10)] {
        for every in [10_000, 1000, 100] {
            let (window, model) = window_under_loss(congestion, every, rtt);
            let (loss, difference) = (100.0 / every as f64, (window / model - 1.0) * 100.0);
            println!(
                "| {congestion:?} | {rtt} ms | {loss}% | {window:.1} | {model:.1} | {difference:+.0}% |"
            );
        }
    }
    table("Two equal flows", &["control", "goodputs, Mb/s", "Jain index"]);
    for congestion in [Reno, Cubic] {
        let rates = two_equal_flows(congestion).map(|rate| rate / 1e6);
        println!(
            "| {congestion:?} | {:.1}, {:.1} | {:.3} |",
            rates[0],
            rates[1],
            jain_index(&rates)
        );
    }
}

fn aqms() {
    table(
        "DualPI2",
        &["flows", "flow", "goodput, Mb/s", "p99 queue delay, ms", "link utilisation"],
    );
    for flows in [&[Prague][..], &[Prague, Cubic]] {
        let sim = on_dualpi2(flows);
        let utilisation = sim.report(Direction::Forward).utilisation.unwrap_or(0.0) * 100.0;
        for (index, flow) in flows.iter().enumerate() {
            let p99 = sim.flow_report(index, Direction::Forward).queue_delay.quantile(0.99);
            let (goodput, p99) = (sim.goodput(index) / 1e6, p99.secs() * 1e3);
            println!(
                "| {} | {flow:?} | {goodput:.1} | {p99:.2} | {utilisation:.1}% |",
                flows.len()
            );
        }
    }
    table("CoDel", &["control", "goodput, Mb/s", "with ABE"]);
    for congestion in [Reno, Cubic] {
        let [without, with] = [false, true].map(|abe| on_codel(congestion, abe) / 1e6);
        println!("| {congestion:?} | {without:.1} | {with:.1} |");
    }
}

fn decoder() {
    table(
        &format!("Marks read less marks made, in a flight of {FLIGHT} segments"),
        &[
            "segments for each ACK",
            "marking",
            "marks",
            "with options",
            "with options, in bytes",
            "without options",
            "A.2.1",
        ],
    );
    for stretch in [1, 2, 8, 16, 64] {
        for percent in [0, 1, 10, 50, 100] {
            let [with, without] =
                [true, false].map(|options| decode(stretch, f64::from(percent) / 100.0, options));
            let error = |read: u64, seen: &Decoded| read as i64 - seen.marked as i64;
            println!(
                "| {stretch} | {percent}% | {} | {} | {} | {} | {} |",
                without.marked,
                error(with.ours, &with),
                with.byte_error,
                error(without.ours, &without),
                error(without.formula, &without),
            );
        }
    }
    table(
        "Without options",
        &[
            "segments for each ACK",
            "goodput kept",
            "CUBIC answers in, RTTs",
            "marks read",
            "Prague answers in, RTTs",
            "marks read",
        ],
    );
    for stretch in [2, 8, 16, 64] {
        let [(slowest, read), prague] = [Cubic, Prague].map(|it| worst_step_response(it, stretch));
        println!(
            "| {stretch} | {:.1}% | {slowest:.2} | {:.0}% | {:.2} | {:.0}% |",
            clean_path_share(Cubic, stretch) * 100.0,
            read * 100.0,
            prague.0,
            prague.1 * 100.0
        );
    }
}

fn offloads() {
    table(
        "NICs",
        &[
            "NIC",
            "policy",
            "aggregates or merges",
            "options",
            "marks made",
            "receiver counts",
            "sender reads",
        ],
    );
    for (name, tso, lro) in [("legacy TSO", Some(Legacy), None), ("legacy LRO", None, Some(Legacy))]
    {
        for (policy, trusted) in [("on", false), ("off", true)] {
            for (sent, options) in [("yes", true), ("no", false)] {
                let Counted { marked, received, fed_back, aggregates, merged } =
                    through_nic(Nic { tso, lro, trusted }, options);
                let uses = aggregates + merged;
                println!(
                    "| {name} | {policy} | {uses} | {sent} | {marked} | {received} | {fed_back} |"
                );
            }
        }
    }
}

fn main() {
    models();
    aqms();
    decoder();
    offloads();
}
