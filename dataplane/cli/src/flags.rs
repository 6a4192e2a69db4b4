//! The command line. Each flag is a short way to set one configuration key.

use std::path::PathBuf;

use clap::builder::{PossibleValue, StringValueParser, TypedValueParser};
use clap::error::{ContextKind, ContextValue};
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, value_parser};

use crate::error::Result;
use crate::reader::{Given, Node};

/// A flag's name, what it takes, its key and its help. One that takes nothing sets its key to true,
/// and one whose value ends in `...` may be repeated.
type Flag = (&'static str, &'static str, &'static str, &'static str);
type Group = (&'static str, &'static [Flag]);

#[rustfmt::skip]
const PORT: Group = ("Port", &[
    ("port", "PORT", "port", "A PCI address, vmbus:UUID, tap:NAME, memif:SOCKET, af_packet:IF, af_xdp:IF, null or vdev:DEVARGS"),
    ("addr", "CIDR...", "addr", "Our address, or a range FIRST-LAST/PREFIX. The first is the link's; one outside its subnet is a routed pool or a VIP"),
    ("gateway", "IP...", "gateway", "The router to other networks; one for each IP version"),
    ("route", "PREFIX=GATEWAY...", "route", "The router to one network"),
    ("neighbour", "IP=MAC...", "neighbour", "A host on the link whose Ethernet address is fixed"),
    ("vlan", "ID", "vlan", "Tag frames with this VLAN"),
]);

#[rustfmt::skip]
const TIMES: Group = ("Run", &[
    ("duration", "TIME", "duration", "How long to measure, such as 30s [default: 10s; serve runs until a signal]"),
    ("warmup", "TIME", "warmup", "Run for this long first, and leave it out of the results"),
    ("start-at", "WHEN", "start_at", "Begin at this UTC time (2030-01-31T12:00:00Z) or Unix time"),
]);

#[rustfmt::skip]
const RUN: Group = ("Run", &[
    ("cores", "LIST", "cores", "One core for each worker, such as 0,1 or 2-5 [default: one that is free]"),
    ("mtu", "BYTES", "mtu", "The largest IP packet, up to 9000 [default: 1500]"),
    ("eal", "ARGS", "eal", "More arguments for DPDK's EAL"),
]);

#[rustfmt::skip]
const FILES: Group = ("Files", &[
    ("json", "FILE", "json", "Write the results here; - is standard output"),
    ("pcap", "FILE", "pcap", "Capture every frame here"),
]);

#[rustfmt::skip]
const LIVE: Group = ("While it runs", &[
    ("progress", "KIND", "progress", "auto (a dashboard on a terminal), lines or off [default: auto]"),
    ("interval", "TIME", "interval", "The step of the progress and of the series [default: 1s]"),
    ("flow-log", "FILE", "flow_log", "Write samples of some connections' window, RTT and rates here, as CSV"),
    ("metrics", "[IP:]PORT", "metrics", "Serve Prometheus metrics on the kernel's network [default IP: 127.0.0.1]"),
]);

#[rustfmt::skip]
const SERVE: Group = ("Services", &[
    ("listen", "PORT=SERVICE...", "serve.listen", "Serve echo, discard, source, http, https, steps or iperf3 on a TCP port; +tls after any adds TLS"),
    ("connections", "N", "serve.connections", "Size the tables for this many connections"),
    ("verify", "", "serve.verify", "Have discard check that it receives the payload"),
    ("payload", "KIND", "serve.payload", "pattern or random [default: pattern]"),
    ("header", "NAME: VALUE...", "serve.header", "A header for each HTTP response, such as Server"),
    ("http2", "", "serve.http2", "Offer HTTP/2 by ALPN, as is the default"),
    ("date", "", "serve.date", "Give each HTTP response a Date"),
]);

#[rustfmt::skip]
const TARGET: Group = ("Load", &[
    ("target", "URL|HOST:PORT...", "load.target", "The server; an IP and a PORT may each be FIRST-LAST. With several, connections go to each in turn"),
    ("resolve", "NAME=IP...", "load.resolve", "The address of a name, in place of asking this host"),
]);

#[rustfmt::skip]
const LOAD: Group = ("Load", &[
    ("workload", "KIND", "load.workload", "rr, crr, send, recv, http, https, idle, steps or iperf3 [default: rr; http for a URL]"),
    ("connections", "N", "load.connections", "Connections to keep open [default: 256; 1 stream for iperf3]"),
    ("size", "BYTES", "load.size", "The size of a request and of its response [default: 64]"),
    ("bytes", "BYTES", "load.bytes", "Have send and recv close after this many"),
    ("reverse", "", "load.reverse", "Have the server of an iperf3 test send"),
    ("bidir", "", "load.bidir", "Have both ends of an iperf3 test send"),
    ("verify", "", "load.verify", "Check every byte received"),
    ("rate", "PER_SECOND", "load.rate", "Send requests on a schedule, whatever the server does [default: flat out]"),
    ("arrivals", "KIND", "load.arrivals", "even or poisson [default: even]"),
    ("stage", "STAGE...", "load.stages", "Change the rate: ramp:RATE:TIME, step:RATE:TIME or hold:TIME"),
    ("connect-rate", "PER_SECOND", "load.connect_rate", "Open connections no faster than this [default: all at once]"),
    ("connect-stage", "STAGE...", "load.connect_stages", "Change that rate, as --stage does for requests"),
    ("bitrate", "BITS", "load.bitrate", "Have send, recv and iperf3 move this much in all, such as 1Gbps [default: flat out]"),
    ("requests", "N", "load.requests", "End after exactly this many requests"),
    ("pipeline", "N", "load.pipeline", "Keep this many requests in flight on each connection [default: 1]"),
    ("payload", "KIND", "load.payload", "pattern or random [default: pattern]"),
    ("close", "KIND", "load.close", "fin or reset [default: fin]"),
    ("think", "TIME", "load.think", "Pause between a response and the next request"),
    ("requests-per-connection", "N", "load.requests_per_connection", "Reconnect after this many requests"),
    ("timeout", "TIME", "load.timeout", "Give up on a handshake or a response after this long [default: 10s]"),
]);

#[rustfmt::skip]
const HTTP: Group = ("HTTP", &[
    ("path", "[WEIGHT:]PATH...", "load.path", "What to request [default: /]"),
    ("path-file", "FILE", "load.path_file", "What to request: a path or a URL on each line"),
    ("method", "METHOD", "load.method", "The request's method [default: GET]"),
    ("header", "NAME: VALUE...", "load.header", "A header to send"),
    ("body", "TEXT", "load.body", "The request's body"),
    ("body-file", "FILE", "load.body_file", "The request's body, from a file"),
    ("http2", "", "load.http2", "Speak HTTP/2: by ALPN with TLS, and by prior knowledge without"),
    ("streams", "N", "load.streams", "Keep this many HTTP/2 requests in flight on each connection [default: 1]"),
    ("template", "", "load.template", "Fill in {connection}, {request} and {random} in paths, headers and bodies"),
    ("expect-status", "CODE...", "load.expect_status", "Fail a response with any other status; 2xx is a class"),
    ("expect-body", "TEXT", "load.expect_body", "Fail a response whose body lacks this text"),
]);

const TLS_HEADING: &str = "TLS (--set tls.KEY=VALUE has version, ciphers, groups and resume)";

#[rustfmt::skip]
const CLIENT_TLS: Group = (TLS_HEADING, &[
    ("tls", "", "load.tls", "Use TLS, as an https:// URL does"),
    ("ca", "FILE", "tls.ca", "Trust the certificates in this file [default: the host's]"),
    ("insecure", "", "tls.insecure", "Take any certificate from the server"),
    ("cert", "FILE", "tls.cert", "A certificate to show the server; with both sides in one process, the server's"),
    ("key", "FILE", "tls.key", "Its key [default: in the same file]"),
]);

#[rustfmt::skip]
const SERVER_TLS: Group = (TLS_HEADING, &[
    ("cert", "FILE", "tls.cert", "The certificate, and its chain [default: one that it makes]"),
    ("key", "FILE", "tls.key", "Its key [default: in the same file]"),
    ("ca", "FILE", "tls.ca", "Require of each client a certificate that one in this file has signed"),
]);

#[rustfmt::skip]
const THRESHOLDS: Group = ("Thresholds (a miss gives status 1)", &[
    ("max-p50", "TIME", "thresholds.p50", "The highest median latency"),
    ("max-p99", "TIME", "thresholds.p99", "The highest 99th percentile"),
    ("max-p999", "TIME", "thresholds.p999", "The highest 99.9th percentile"),
    ("max-latency", "TIME", "thresholds.max", "The highest latency of all"),
    ("max-errors", "SHARE", "thresholds.errors", "The highest share of failed or unanswered requests and connections, and HTTP errors, such as 0.1%"),
    ("min-rate", "PER_SECOND", "thresholds.rate", "The fewest requests each second"),
    ("min-goodput", "BITS", "thresholds.goodput", "The lowest goodput, both ways together, such as 1Gbps"),
    ("find-max", "", "load.find_max", "Search for the highest rate that holds the latency and error thresholds"),
]);

#[rustfmt::skip]
const TCP: Group = ("TCP (--set tcp.KEY=VALUE has the rest)", &[
    ("congestion", "KIND", "tcp.congestion", "cubic, reno, dctcp, prague or bbr [default: cubic]"),
    ("ecn", "KIND", "tcp.ecn", "accecn, classic or off [default: accecn]"),
    ("dscp", "DSCP", "tcp.dscp", "The Differentiated Services codepoint: 0 to 63, or a name such as ef or af41"),
]);

/// The letters that wrk, ab and curl have taught.
const LETTERS: &[(&str, char)] = &[
    ("connections", 'c'),
    ("duration", 'd'),
    ("rate", 'R'),
    ("header", 'H'),
    ("method", 'X'),
    ("requests", 'n'),
    ("insecure", 'k'),
];

const EXAMPLES: &str = "Examples:
  tidemark demo --workload http --rate 100k
  tidemark serve --port memif:@link --addr 198.18.0.1/24 --listen 80=http
  tidemark load --port memif:@link --addr 198.18.0.2/24 http://198.18.0.1/

Exit status: 0 done, 1 the run failed, 2 bad usage or configuration.";

#[rustfmt::skip]
const DEMO: Group = ("Run", &[
    ("paired", "", "demo.paired", "Run a load and its own server on each core"),
]);

#[rustfmt::skip]
const BENCHMARK: Group = ("Benchmark", &[
    ("tests", "SECTIONS...", "rfc9411.tests", "The tests to run, such as 7.2,7.5 [default: 7.2 to 7.9, and 7.1 if the file has a mix]"),
    ("quick", "", "rfc9411.quick", "Shorten each phase to a second or two; the results do not conform"),
    ("json", "FILE", "json", "Write the results here after each trial, and resume from here [default: rfc9411.json, unless --quick]"),
    ("html", "FILE", "rfc9411.html", "Write the report here"),
    ("progress", "KIND", "progress", "auto (a line for each trial), lines (also one for each second) or off [default: auto]"),
]);

#[rustfmt::skip]
const DOCTOR: Group = ("Port", &[
    ("cores", "LIST", "cores", "One core for each queue pair; several show whether RSS works"),
    ("mtu", "BYTES", "mtu", "The largest IP packet, up to 9000 [default: 1500]"),
    ("eal", "ARGS", "eal", "More arguments for DPDK's EAL"),
]);

fn groups(command: &str) -> &'static [Group] {
    match command {
        "demo" => &[LOAD, HTTP, CLIENT_TLS, THRESHOLDS, TCP, TIMES, RUN, DEMO, FILES, LIVE],
        "serve" => &[PORT, SERVE, SERVER_TLS, TCP, TIMES, RUN, FILES, LIVE],
        "load" => &[PORT, TARGET, LOAD, HTTP, CLIENT_TLS, THRESHOLDS, TCP, TIMES, RUN, FILES, LIVE],
        "run" => &[TARGET, LOAD, HTTP, CLIENT_TLS, THRESHOLDS, TCP, TIMES, FILES, LIVE],
        "rfc9411" => &[BENCHMARK],
        "sim" => &[FILES],
        "doctor" => &[PORT, DOCTOR],
        _ => &[],
    }
}

fn argument(heading: &'static str, &(name, value, _, help): &Flag) -> Arg {
    let letter = LETTERS.iter().find(|(long, _)| *long == name).map(|(_, letter)| *letter);
    let flag = Arg::new(name).long(name).short(letter).help(help).help_heading(heading);
    let flag = match value {
        "KIND" => flag.value_parser(Kinds(help)).hide_possible_values(true),
        "FILE" => flag.value_hint(ValueHint::FilePath),
        _ => flag,
    };
    match value {
        "" => flag.action(ArgAction::Set).num_args(0).default_missing_value("true"),
        // Our own message for `--rate -5` is better than one about an unknown flag `-5`.
        _ => (flag.action(ArgAction::Append).value_name(value.trim_end_matches("...")))
            .allow_negative_numbers(true)
            .allow_hyphen_values(name == "eal"),
    }
}

/// Takes any text, for the reader to judge, and offers a shell the words that a flag's help lists.
#[derive(Clone)]
struct Kinds(&'static str);

impl TypedValueParser for Kinds {
    type Value = String;

    fn parse_ref(
        &self,
        command: &Command,
        flag: Option<&Arg>,
        text: &std::ffi::OsStr,
    ) -> Result<String, clap::Error> {
        StringValueParser::new().parse_ref(command, flag, text)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let items = self.0.split(", ").flat_map(|item| item.split(" or "));
        Some(Box::new(items.filter_map(|item| item.split(' ').next()).map(PossibleValue::new)))
    }
}

/// An argument that names a file.
pub fn file(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).value_name(value).value_parser(value_parser!(PathBuf)).help(help)
}

fn configured(name: &'static str, about: &'static str, source: impl Into<Option<Arg>>) -> Command {
    let set = Arg::new("set").long("set").value_name("KEY=VALUE").action(ArgAction::Append);
    let flags = groups(name)
        .iter()
        .flat_map(|(heading, flags)| flags.iter().map(|flag| argument(heading, flag)));
    Command::new(name)
        .about(about)
        .args_override_self(true)
        .args(source.into())
        .arg(set.help("Set any configuration key, such as tcp.ecn=off"))
        .args(flags)
}

/// Every command and flag.
pub fn command() -> Command {
    let config = || {
        file("config", "FILE", "Read settings from a TOML file; flags override it").long("config")
    };
    let operand = |value, help| file("config", value, help).required(true);
    Command::new("tidemark")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help(EXAMPLES)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .subcommands([
            configured(
                "demo",
                "Run a server and a load in one process: no NIC, hugepages or root",
                config(),
            ),
            configured("serve", "Serve on a port", config()),
            configured("load", "Load a server from a port", config()).arg(
                Arg::new("url")
                    .value_name("URL")
                    .num_args(1..)
                    .action(ArgAction::Append)
                    .help("The same as --target"),
            ),
            configured(
                "run",
                "Load and serve in one process, and report what the device between the ports did",
                operand("FILE", "The settings, in TOML, with a role for each of [[ports]]"),
            ),
            configured(
                "rfc9411",
                "Benchmark a firewall or another stateful device by RFC 9411",
                file(
                    "config",
                    "FILE",
                    "As for run [default: no device and no NIC, which measures tidemark itself]",
                ),
            ),
            configured(
                "sim",
                "Run the stack over an emulated path, in virtual time",
                operand("SCENARIO", "The scenario, in TOML"),
            ),
            configured(
                "check",
                "Validate a configuration or a scenario, and print it resolved as JSON",
                operand("FILE", "The file, in TOML"),
            ),
            crate::report::command(),
            crate::script::command(),
            crate::import::command(),
            configured(
                "doctor",
                "Tell what this host lacks for a NIC; with --port, open that port and report on it",
                None,
            ),
        ])
        .subcommands(crate::manuals::commands())
}

/// The settings for `command`: its file's, under those of `--set`, under the other flags'.
pub fn settings(command: &str, matches: &ArgMatches) -> Result<Node> {
    let file = matches.try_get_one::<PathBuf>("config").unwrap_or_default();
    let mut root = file.map_or_else(|| Ok(Node::empty()), |file| Node::from_file(file))?;
    for assignment in matches.get_many::<String>("set").unwrap_or_default() {
        root.assign(assignment)?;
    }
    for (name, value, key, _) in groups(command).iter().flat_map(|(_, flags)| *flags) {
        let node = |value| Node { value, origin: format!("--{name}") };
        let texts = matches.get_many::<String>(name).unwrap_or_default();
        let operands = matches.try_get_many("url").ok().flatten().filter(|_| *name == "target");
        let texts = texts.chain(operands.into_iter().flatten());
        let mut given: Vec<_> = texts.map(|text| node(Given::Text(text.clone()))).collect();
        if given.len() > 1 && value.ends_with("...") {
            root.set(key, node(Given::List(given)))?;
        } else if let Some(last) = given.pop() {
            root.set(key, last)?;
        }
    }
    Ok(root)
}

/// Clap's complaint, as one sentence.
pub fn sentence(error: &clap::Error) -> String {
    let text = error.to_string();
    let parts = text.trim_start_matches("error: ").split("\n\n");
    let parts = parts.filter(|part| !part.starts_with("Usage") && !part.starts_with("For more"));
    let parts = parts.filter(|part| !part.contains("as a value, use"));
    let parts = parts.map(|part| {
        part.split_whitespace().filter(|word| *word != "tip:").collect::<Vec<_>>().join(" ")
    });
    parts.chain([advice(error).to_owned()]).collect::<Vec<_>>().join("; ")
}

/// The way to do what an argument that other tools take would have done.
fn advice(error: &clap::Error) -> &'static str {
    match error.get(ContextKind::InvalidArg) {
        Some(ContextValue::String(word)) if word.contains("://") => {
            "only tidemark load takes a URL"
        }
        Some(ContextValue::String(word)) => match word.as_str() {
            "--html" => "write --json RUN.json, then run: tidemark report RUN.json --html FILE",
            "-t" | "--threads" | "--workers" => "--cores lists a core for each worker, such as 2-5",
            _ => "see --help",
        },
        _ => "see --help",
    }
}
