//! nftables rules that mark and drop, each with counters that prove its effect.
//!
//! A kernel may accept a rule and not carry it out. So a rule counts the packets that it chooses and
//! jumps to a chain that acts on them, where a second counter takes any that come through unchanged.
//! [`isolated`](crate::bed::isolated) checks every rule when its test ends.

use std::sync::Mutex;

use serde_json::Value;

use crate::bed::Family;
use crate::process::shell;

/// The rules in this process's namespace.
static RULES: Mutex<Vec<Rule>> = Mutex::new(Vec::new());

/// A rule that is installed.
#[derive(Clone)]
pub struct Rule {
    /// The family of its table.
    table: &'static str,
    /// The name of the chain that acts, and the stem of its counters' names.
    name: String,
    text: String,
}

impl Rule {
    /// Applies `action` to the `chosen` packets at `hook`. A packet that matches `missed` after the
    /// action shows that the action failed.
    fn install(hook: &str, chosen: &str, action: &str, missed: &str) -> Rule {
        let (table, device) =
            if hook == "egress" { ("netdev", "device tm0") } else { ("inet", "") };
        let mut rules = RULES.lock().unwrap();
        let name = format!("rule{}", rules.len());
        shell(&format!(
            "nft 'add table {table} bed
                  add counter {table} bed {name}_chosen
                  add counter {table} bed {name}_missed
                  add chain {table} bed {name}
                  add rule {table} bed {name} {action}
                  add rule {table} bed {name} {missed} counter name {name}_missed
                  add chain {table} bed {hook} {{ type filter hook {hook} {device} priority 0; }}
                  add rule {table} bed {hook} {chosen} counter name {name}_chosen jump {name}'"
        ));
        let rule = Rule { table, name, text: format!("{hook}: {chosen} {action}") };
        rules.push(rule.clone());
        rule
    }

    /// Checks that it has chosen some packets and had its effect on each, and returns how many.
    #[track_caller]
    pub fn assert_worked(&self) -> u64 {
        let Rule { table, name, text } = self;
        let [chosen, missed] = ["chosen", "missed"].map(|counter| {
            let listing = shell(&format!("nft -j list counter {table} bed {name}_{counter}"));
            let listing: Value = serde_json::from_str(&listing).unwrap();
            listing["nftables"][1]["counter"]["packets"].as_u64().unwrap()
        });
        assert!(chosen > 0, "the test's own rule matched no packet: {text}");
        assert!(missed == 0, "the test's own rule failed on {missed} of {chosen} packets: {text}");
        chosen
    }
}

/// Sets CE on the `chosen` packets of `family` at `hook`, out of those that are ECN-capable.
pub fn mark(hook: &str, family: Family, chosen: &str) -> Rule {
    let (ip, action) = match family.ours_at(0).is_ipv4() {
        true => ("ip", "ip ecn set ce"),
        // Linux 7.3 accepts `ip6 ecn set ce` and marks nothing. This writes version 6, DSCP 0, CE
        // and the first four bits of the flow label.
        false => ("ip6", "@nh,0,16 set 0x6030"),
    };
    let capable = format!("{ip} ecn {{ ect0, ect1 }}");
    Rule::install(hook, &format!("{capable} {chosen}"), action, &format!("{ip} ecn != ce"))
}

/// Applies a rule that ends in `drop` or `reject` to what Linux receives (`input`), routes
/// (`forward`) or sends (`postrouting`).
pub fn filter(hook: &str, rule: &str) -> Rule {
    let verdict = rule.rfind("drop").or(rule.rfind("reject"));
    let (chosen, verdict) = rule.split_at(verdict.expect("the rule must drop or reject"));
    Rule::install(hook, chosen.trim_end(), verdict, "")
}

/// Drops this share of the TCP segments on `tm0`. Returns the rules for what Linux receives and sends.
pub fn lose(percent: u32) -> [Rule; 2] {
    // One segment for each packet, so that a drop takes one segment.
    shell("ip link set tm0 gso_max_segs 1");
    let chosen = format!("meta l4proto tcp numgen random mod 100 < {percent}");
    // Linux tells a socket when its own segment is dropped, and the socket sends it again at once.
    // One that is turned aside to loopback, which discards it, is truly lost.
    [filter("input", &format!("{chosen} drop")), Rule::install("egress", &chosen, "fwd to lo", "")]
}

/// Checks that every rule has done its work, and removes them all.
pub fn check_and_remove() {
    let rules = std::mem::take(&mut *RULES.lock().unwrap());
    for rule in &rules {
        rule.assert_worked();
    }
    if !rules.is_empty() {
        shell("nft flush ruleset");
    }
}
