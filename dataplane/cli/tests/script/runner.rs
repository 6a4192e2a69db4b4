//! What makes a script fail, what `--lenient` forgives, and what is never done.

use crate::{Outcome, run, run_texts};

const SCRIPT: &str = "\
0 socket(..., SOCK_STREAM, IPPROTO_TCP) = 3
+0 listen(3, 1) = 0
+0 < S 0:0(0) win 9000 <mss 1012,nop,nop,TS val 7 ecr 0,nop,wscale 0>
+0 > S. 0:0(0) ack 1 win 65535 <mss 1460,nop,nop,TS val 50 ecr 7,nop,wscale 9>
+.1 < . 1:1(0) ack 1 win 9000 <nop,nop,TS val 8 ecr 50>
+0 accept(3, ..., ...) = 4
+0 write(4, ..., 2000) = 2000
+0 > [noecn] P. 1:2001(2000) ack 1 <nop,nop,TS val 150 ecr 8>
0.4 > . 1:1001(1000) ack 1 <...>
0.5 < . 1:1(0) ack 2001 win 9000
0.5 %{ assert tcpi_snd_mss == 1000 }%
0.5...0.7 read(4, ..., 50) = 10
0.7 < P. 1:11(10) ack 2001 win 9000
+0~+.5 > . 2001:2001(0) ack 11 <...>
";

fn changed(flags: &str, from: &str, to: &str) -> Outcome {
    assert!(SCRIPT.contains(from), "{from}");
    run_texts(flags, &[SCRIPT.replacen(from, to, 1)])
}

#[track_caller]
fn assert_says(outcome: Outcome, status: i32, start: &str) {
    assert!(outcome.text.starts_with(start), "expected `{start}` in:\n{}", outcome.text);
    assert_eq!(outcome.status, status, "{}", outcome.text);
}

#[test]
fn a_wrong_number_flag_option_or_time_fails_even_when_lenient() {
    assert_says(run_texts("", &[SCRIPT]), 0, "0.pkt: passed\n");
    for (from, to, line, why) in [
        ("P. 1:2001", "P. 2:2002", 8, "the sequence number is 1, not 2"),
        (". 1:1001(1000)", ". 1:1000(999)", 9, "the length is 1000, not 999"),
        ("ack 11", "ack 12", 14, "the acknowledgment number is 11, not 12"),
        ("> S.", "> SE.", 4, "the set of flags is [S.], not [S.E]"),
        ("0.4 > .", "0.4 > F.", 9, "the set of flags is [.], not [F.]"),
        ("0.4 > .", "0.4 > .5", 9, "the set of flags is [.], not [.EA]"),
        ("[noecn]", "[ect01]", 8, "the ECN field is noecn, not ect01"),
        ("[noecn]", "(ttl 3)", 8, "the TTL is 64, not 3"),
        ("mss 1460", "mss 1461", 4, "an option is `mss 1460`, not `mss 1461`"),
        ("150 ecr 8", "150 ecr 7", 8, "TSecr is 8, not 7"),
        ("1460,nop,nop", "1460,sackOK", 4, "the option `sackOK` is missing"),
        (",nop,wscale 9", "", 4, "the option `wscale 9` is extra"),
        ("+0 > S.", "+.005 > S.", 4, "it was sent at 0.000000 s, not at 0.005000 s"),
        ("0.4 >", "+0 >", 9, "it was sent at 0.400"),
        ("0.5 <", "0.3 <", 10, "this line was reached at 0.400"),
        ("0.4 > . 1:1001(1000) ack 1 <...>", "0.45 > nothing", 9, "no line expected . 1:1001"),
        ("ack 11 <...>", "ack 11 <...>\n* > F. 2001:2001(0) ack 11", 15, "nothing was sent"),
        ("50) = 10", "50) = 11", 12, "read returned 10, not 11"),
        ("ack 11 <...>", "ack 11 <...>\n+0 read(4, ..., 1) = 1", 15, "read never returned"),
        ("== 1000", "== 999", 11, "assert tcpi_snd_mss == 999; tcpi_snd_mss is 1000"),
    ] {
        for flags in ["", "--lenient"] {
            assert_says(changed(flags, from, to), 1, &format!("0.pkt:{line}: failed: {why}"));
        }
    }
}

#[test]
fn lenient_ignores_what_the_rfcs_leave_open_and_says_so() {
    for (from, to, line, what) in [
        ("win 65535", "win 29200", 4, "the window is 65535, not 29200"),
        ("wscale 9", "wscale 8", 4, "an option is `wscale 9`, not `wscale 8`"),
        ("nop,wscale 9", "wscale 9,eol", 4, "the layout of the options is <mss 1460,nop,nop,TS"),
        ("] P.", "] .", 8, "PSH is set, not clear"),
        ("+0~+.5 >", "+0 >", 14, "it was sent at 0.740"),
        ("+0~+.5 >", "+.1~+.2 >", 14, "it was sent at 0.740"),
        (
            "0.5 %",
            "0.5 getsockopt(4, SOL_SOCKET, SO_RCVBUF, [9], [4]) = 0\n0.5 %",
            11,
            "the buffer's",
        ),
        ("...0.7", "...0.6", 12, "read returned at 0.700"),
    ] {
        assert_says(changed("", from, to), 1, &format!("0.pkt:{line}: failed: {what}"));
        assert_says(changed("--lenient", from, to), 0, &format!("0.pkt:{line}: ignored: {what}"));
    }
}

/// An accepted connection, then `rest` from line 7 on.
fn connected(rest: &str) -> String {
    format!(
        "0 socket(..., SOCK_STREAM, IPPROTO_TCP) = 3
        +0 listen(3, 1) = 0
        +0 < S 0:0(0) win 9000 <mss 1000>
        +0 > S. 0:0(0) ack 1 <...>
        +.1 < . 1:1(0) ack 1 win 9000
        +0 accept(3, ..., ...) = 4
        {rest}"
    )
}

#[test]
fn a_segment_cannot_answer_a_line_that_came_after_it() {
    // Line 7 draws a challenge ACK, and the stack has no reason to answer line 8.
    let idle_ack = "+.2 < . 1:1(0) ack 1 win 9000";
    for (input, when) in [
        (idle_ack, "+0"),
        (idle_ack, "+.04"),
        (idle_ack, "+0~+.1"),
        (idle_ack, "0.3"),
        (idle_ack, "*"),
        ("+.2 < icmp unreachable host_unreachable [1:1(0)]", "+0"),
        ("+.2 shutdown(4, SHUT_RD) = 0", "+0"),
    ] {
        let script =
            connected(&format!("+0 < S 50:50(0) win 9000\n{input}\n{when} > . 1:1(0) ack 1"));
        for flags in ["", "--lenient"] {
            let outcome = run_texts(flags, &[&script]);
            assert!(outcome.text.contains("it left before line 8, "), "{script}\n{}", outcome.text);
            assert_says(outcome, 1, "0.pkt:9: failed: ");
        }
    }
}

#[test]
fn an_early_ack_is_forgiven_if_no_later_line_should_have_caused_it() {
    for (between, when) in [
        ("+0 read(4, ..., 10) = 10", "+.2"),
        ("+.1 read(4, ..., 10) = 10", "+.1"),
        ("+.2 %{ }%", "+0"),
        ("+.2 < 7>8080 R 0:0(0) win 0", "+0"),
        ("+0 < . 11:11(0) ack 1 win 9000", "+.2"),
    ] {
        // Data behind a hole is acknowledged at once, as is the data that fills the hole.
        let script = connected(&format!(
            "+0 < . 6:11(5) ack 1 win 9000
            +0 > . 1:1(0) ack 1
            +0 < . 1:6(5) ack 1 win 9000
            {between}
            {when} > . 1:1(0) ack 11"
        ));
        assert_says(
            run_texts("--lenient", &[script]),
            0,
            "0.pkt:11: ignored: it was sent at 0.100",
        );
    }
}

#[test]
fn absolute_times_move_with_a_timer_that_is_forgiven() {
    let late = |flags| run_texts(&format!("--set tcp.rto_min=700ms {flags}"), &[SCRIPT]);
    assert_says(late(""), 1, "0.pkt:9: failed: it was sent at 0.900");
    let outcome = late("--lenient");
    assert_eq!(outcome.text.matches("ignored").count(), 1, "{}", outcome.text);
    assert_says(outcome, 0, "0.pkt:9: ignored: it was sent at 0.900");
}

#[test]
fn options_change_what_is_compared() {
    let with = |option: &str| run_texts("", &[format!("{option}\n{SCRIPT}")]);
    assert_says(with("--strict_segments"), 1, "0.pkt:9: failed: the length is 1000, not 2000");
    assert_says(with("--tcp_ts_tick_usecs=10000"), 1, "0.pkt:9: failed: TSval is 14");
    assert_says(changed("--tolerance-usecs 20000", "0.4 >", "0.41 >"), 0, "0.pkt: passed\n");
    assert_says(changed("-D SIZE=1460", "mss 1460", "mss SIZE"), 0, "0.pkt: passed\n");
    let either = "#ifdef A\n+0 close(9) = 0\n#else\n+0 listen(3, 1) = 0\n#endif";
    assert_says(changed("", "+0 listen(3, 1) = 0", either), 0, "0.pkt: passed\n");
    assert_says(changed("-D A=1", "+0 listen(3, 1) = 0", either), 1, "0.pkt:3: failed: close");
}

#[test]
fn a_segment_that_no_line_expects_is_noted() {
    let outcome = changed("", "+0~+.5 > . 2001:2001(0) ack 11 <...>", "+1 %{ }%");
    assert_says(outcome, 0, "0.pkt:14: no line expected . 2001:2001(0) ack 11");
}

#[test]
fn what_is_not_supported_says_so_with_its_line_and_never_passes() {
    for (event, what) in [
        ("+0 epoll_create(1) = 5", "the call epoll_create"),
        ("+0 setsockopt(4, SOL_TCP, TCP_CORK, [1], 4) = 0", "the socket option TCP_CORK = 1"),
        ("+0 setsockopt(4, SOL_TCP, TCP_CONGESTION, \"bic\", 3) = 0", "the socket option"),
        ("+0 setsockopt(4, SOL_TCP, TCP_CONGESTION, \"reno\", 4) = 0", "another congestion"),
        ("+0 send(4, ..., 10, MSG_ZEROCOPY) = 10", "send with MSG_ZEROCOPY"),
        ("+0 socket(..., SOCK_DGRAM, IPPROTO_UDP) = 5", "socket with SOCK_DGRAM"),
        ("+0 < udp (100)", "`udp` packets"),
        ("+0 < S 0:0(0) win 1 <md5 00>", "the MD5 signature option"),
        ("+0 < icmp packet_too_big mtu 1280", "the ICMP message `packet_too_big`"),
        ("+0 %{ assert tcpi_reordering == 3 }%", "the name tcpi_reordering"),
        ("+0 %{ import os }%", "this Python"),
    ] {
        for flags in ["", "--lenient"] {
            let outcome = run_texts(flags, &[format!("{SCRIPT}/* two\nlines */\n{event}")]);
            assert_says(outcome, 1, &format!("0.pkt:17: unsupported: {what}"));
        }
    }
    let outcome = run_texts("", &[format!("--wire_client\n{SCRIPT}")]);
    assert_says(outcome, 1, "0.pkt:1: unsupported: the option --wire_client");
}

#[test]
fn a_shell_command_that_checks_something_shows_in_the_verdict() {
    for check in ["nstat -z|grep -q Retrans", "[ $(cat count) = 1 ]", "/usr/bin/test -e x"] {
        let outcome = run_texts("", &[format!("{SCRIPT}+0 `nstat -n`\n+0 `{check}`")]);
        let end = "0.pkt: passed in part: checks were not run on line 16\n\
                   1 of 1 passed (1 with checks that were not run)\n";
        assert!(outcome.text.ends_with(end), "{}", outcome.text);
    }
}

#[test]
fn an_ellipsis_stands_for_any_sequence_number_and_ace_may_lead_the_dot() {
    assert_says(changed("", "> . 2001:2001(0)", "> . ..."), 0, "0.pkt: passed\n");
    assert_says(changed("", "> . 1:1001(1000)", "> 0. ...(1000)"), 0, "0.pkt: passed\n");
    assert_says(changed("", "> . 1:1001(1000)", "> . ..."), 1, "0.pkt:9: failed: the length");
    assert_says(changed("", "< . 1:1(0)", "< . ..."), 2, "0.pkt:5: invalid: `...`");
    let wrong = "0.pkt:9: failed: the set of flags is [.], not [.EA]";
    assert_says(changed("", "0.4 > .", "0.4 > P5."), 1, wrong);
}

#[test]
fn a_count_of_tcp_info_is_not_answered_where_connections_share_it() {
    let second = "+0 < 5>8080 S 0:0(0) win 9\n+0 > 8080>5 S. 0:0(0) ack 1 <...>\n\
                  +0 < 5>8080 . 1:1(0) ack 1 win 9\n";
    let check = "+0 %{ assert tcpi_total_retrans == 1 }%";
    assert_says(run_texts("", &[format!("{SCRIPT}{check}")]), 0, "0.pkt: passed\n");
    let outcome = run_texts("", &[format!("{SCRIPT}{second}{check}")]);
    assert_says(outcome, 1, "0.pkt:18: unsupported: tcpi_total_retrans in a script with more");
}

#[test]
fn shell_commands_never_run() {
    let folder = tempfile::tempdir().unwrap();
    let touch = format!("touch {}/mark", folder.path().display());
    let script = format!(
        "`{touch}\nsysctl -q net.ipv4.tcp_frto=$({touch})`\n{SCRIPT}+0 `{touch}`\n`true; {touch}`"
    );
    let outcome = run_texts("", &[script]);
    for line in [1, 17, 18] {
        assert!(
            outcome.text.contains(&format!("0.pkt:{line}: not run: {touch}\n")),
            "{}",
            outcome.text
        );
    }
    assert!(outcome.text.contains("0.pkt:2: not set, for want of a counterpart: tcp_frto="));
    assert!(outcome.text.contains("0.pkt: passed, with the notes above"));
    let others = [
        format!("--define=A=`{touch}`\n{SCRIPT}"),
        format!("--init_scripts=\"{touch}\"\n{SCRIPT}"),
        format!("{SCRIPT}+0 %{{ os.system('{touch}') }}%"),
    ];
    assert!(run_texts("", &others).text.ends_with("0 of 3 passed, 3 unsupported\n"));
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn a_sysctl_in_mid_script_reaches_a_listener() {
    let outcome = changed("", "+0 < S", "+0 `sysctl -w net.ipv4.tcp_window_scaling=0`\n+0 < S");
    assert_says(outcome, 1, "0.pkt:5: failed: the option `wscale 9` is missing");
}

#[test]
fn a_mistake_gives_its_line_and_status_2_and_the_other_scripts_still_run() {
    for (from, to, line, why) in [
        ("1:11(10)", "1:11(9)", 13, "1:11 does not span 9 bytes"),
        ("2001 win 9000", "2001", 10, "an injected segment needs `win`"),
        ("win 65535", "win 65536", 4, "65536 is out of range"),
        ("0.5 <", "* <", 10, "only an expected segment"),
        ("> S.", "> Q.", 4, "expected flags"),
        (" }%", "", 11, "this %{ has no closing }%"),
        ("0 socket", "--set=tcp.sack=on\n--set=tcp.ecm=off\n0 socket", 2, "--set: unknown key"),
    ] {
        let outcome = run_texts("", &[&SCRIPT.replacen(from, to, 1), SCRIPT]);
        assert!(outcome.text.ends_with("1.pkt: passed\ntidemark: 1 of 2 passed, 1 invalid\n"));
        assert_says(outcome, 2, &format!("0.pkt:{line}: invalid: {why}"));
    }
    assert_says(run_texts("", &["// empty"]), 2, "0.pkt:1: invalid: the script has no event");
    assert_says(run("", ["absent.pkt"]), 2, "absent.pkt: invalid: cannot read");
    assert_says(run_texts("--mtu x", &[SCRIPT]), 2, "tidemark: --mtu cannot be `x`");
}

#[test]
fn code_computes_as_python_does() {
    let code = "+0 %{
        a = 7; a += 2 * 3  # a comment
        print('a; b', (a,
            1))
        assert a == 13 and -7 // 2 == -4 and -7 % 3 == 2, 'a is %d' % a
        assert (1 << 4 | 3) & 0x12 == 18 and not 3 > 2 > 2
        assert (a - 3 - 4 == 6 and
                (0 or 5) == 5)
        assert a < 13 }%";
    assert_says(run_texts("", &[code]), 1, "0.pkt:9: failed: assert a < 13; a is 13");
}
