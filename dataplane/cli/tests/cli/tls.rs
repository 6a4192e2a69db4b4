//! TLS and HTTP/2 against OpenSSL, nginx, HAProxy, curl and nghttp2.

use std::collections::BTreeSet;
use std::process::Command;

use tempfile::TempDir;

use crate::bed::{V4, address_linux, isolated, make_tap};
use crate::linux::{Haproxy, Nginx};
use crate::process::{Ended, Tidemark, binary, file, run, shell};

/// Keys and certificates, as OpenSSL makes them.
struct Keys(TempDir);

impl Keys {
    fn new() -> Keys {
        Keys(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Makes `NAME.key`, and `NAME.crt` with nothing but the common name shop.example. `NAME.pem` has both.
    fn self_signed(&self, name: &str, key: &str) -> String {
        let path = self.path(name);
        let key = key
            .strip_prefix("ec:")
            .map_or(key.to_owned(), |curve| format!("ec -pkeyopt ec_paramgen_curve:{curve}"));
        shell(&format!(
            "openssl req -x509 -newkey {key} -nodes -subj /CN=shop.example -keyout {path}.key -out {path}.crt && \
             cat {path}.crt {path}.key > {path}.pem"
        ));
        path
    }

    /// The same, signed by `authority` for `days`, and with a subjectAltName.
    fn signed(&self, name: &str, authority: &str, days: i32) -> String {
        let path = self.path(name);
        shell(&format!(
            "openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {path}.key \
             -addext subjectAltName=DNS:shop.example | openssl x509 -req -CA {authority}.crt -CAkey {authority}.key \
             -days {days} -copy_extensions copy -out {path}.crt && cat {path}.crt {path}.key > {path}.pem"
        ));
        path
    }
}

fn load(flags: &str) -> Ended {
    let place = format!(
        "--port tap:tm0 {} --resolve shop.example={1} --resolve other.example={1}",
        V4.addr(),
        V4.linux
    );
    Tidemark::start(&format!("load {place} {flags}")).finish()
}

const SESSION: &str = "load.template = true\nload.expect_status = 200\n\
    [[load.step]]\nmethod = 'POST'\npath = '/login?user={connection}'\nbody = 'a=1'\n\
    [[load.step]]\npath = '/account?user={connection}'\nexpect_body = 'yours'";

#[test]
fn each_version_of_tls_and_of_http_is_counted_as_nginx_and_haproxy_log_it() {
    isolated(&["nginx", "haproxy", "openssl"], || {
        make_tap();
        let (keys, session) = (Keys::new(), file(SESSION.as_bytes()));
        let (ecdsa, rsa) =
            (keys.self_signed("ecdsa", "ec:P-256"), keys.self_signed("rsa", "rsa:2048"));
        // It sends GOAWAY, or closes, after every 51 requests on a connection.
        let nginx = Nginx::with(&format!(
            "listen 443 ssl http2; listen 81 http2; ssl_certificate {ecdsa}.pem; ssl_certificate_key {ecdsa}.pem;
             ssl_protocols TLSv1.2 TLSv1.3; keepalive_requests 51; http2_max_concurrent_streams 20;
             add_header X-Version $ssl_protocol$server_protocol;
             location = /login {{ add_header Set-Cookie \"id=$arg_user; Secure\"; return 200; }}
             location = /account {{ if ($cookie_id != $arg_user) {{ return 403; }} return 200 yours; }}
             location /version {{ return 200 $ssl_protocol$server_protocol; }}"
        ));
        // It does so after each request for a number that ends in 00.
        let haproxy = Haproxy::start(&format!(
            "bind :8443 ssl crt {rsa}.pem alpn h2,http/1.1\n retries 3\n http-reuse never\n\
             http-request set-var(txn.path) path\n\
             http-after-response set-header connection close if {{ var(txn.path) -m end 00 }}"
        ));
        let mut through_haproxy = 0;
        for (version, http) in [("1.2", "1.1"), ("1.3", "1.1"), ("1.2", "2.0"), ("1.3", "2.0")] {
            let flags = format!(
                "--set tls.version={version} -c 4 {}",
                if http == "2.0" { "--http2 --streams 32" } else { "" }
            );
            let checked = format!("--ca {ecdsa}.crt --expect-body TLSv{version}HTTP/{http}");
            for (port, own) in [(443, checked), (8443, format!("--ca {rsa}.crt"))] {
                let results = load(&format!(
                    "https://shop.example:{port}/version/{{request}} --template -n 600 {flags} {own}"
                ));
                assert_eq!([results.answered(), results.count("http.codes.200")], [600; 2]);
                assert!(
                    results.count("tls.full") == results.count("tls_us.count")
                        && results.count("tls.full") >= 4
                );
                let log = BTreeSet::from_iter(nginx.take_log(600));
                assert_eq!(log.len(), 600);
            }
            through_haproxy += 600;
            assert_eq!(haproxy.requests(), through_haproxy);
        }
        for flags in ["", "--http2"] {
            let results = load(&format!(
                "https://shop.example -k -c 3 -n 400 --config {} {flags}",
                session.display()
            ));
            assert_eq!((results.answered(), nginx.take_log(400).len()), (400, 400));
        }
        let upload = file(&vec![b'x'; 300_000]);
        let results = load(&format!(
            "http://shop.example:81/file --streams 8 -n 200 -c 2 -X GET --body-file {}",
            upload.display()
        ));
        assert_eq!(
            (results.answered(), results.count("http.codes.200"), nginx.take_log(200).len()),
            (200, 200, 200)
        );
        for version in ["1.2", "1.3"] {
            let resuming = format!(
                "--set tls.resume=true --set tls.version={version} --requests-per-connection 1"
            );
            let results = load(&format!("https://shop.example/file -k -c 1 -n 10 {resuming}"));
            assert_eq!([results.count("tls.full"), results.count("tls.resumed")], [1, 9]);
        }
    });
}

#[test]
fn each_fault_of_a_target_fails_the_run_and_says_what_to_change() {
    isolated(&["nginx", "openssl"], || {
        make_tap();
        let keys = Keys::new();
        let (authority, other) =
            (keys.self_signed("authority", "ec:P-256"), keys.self_signed("other", "ec:P-256"));
        let (good, expired) =
            (keys.signed("good", &authority, 9), keys.signed("expired", &authority, -1));
        let lapsed = keys.path("lapsed");
        shell(&format!(
            "openssl x509 -in {other}.crt -key {other}.key -days -1 -out {lapsed}.crt && cat {lapsed}.crt {other}.key > {lapsed}.pem"
        ));
        let site = |port: u16, pem: &str, more: &str| {
            format!(
                "}} server {{ listen {port} ssl; root .; ssl_protocols TLSv1.2; ssl_certificate {pem}.pem; ssl_certificate_key {pem}.pem; {more}"
            )
        };
        let asking = format!("ssl_client_certificate {authority}.crt; ssl_verify_client on;");
        // Its authority may sign only for other.example, and its common name is shop.example.
        let (narrow, forged) = (keys.path("narrow"), keys.path("forged"));
        shell(&format!(
            "openssl req -x509 -key {authority}.key -subj /CN=narrow -out {narrow}.crt \
             -addext 'nameConstraints=permitted;DNS:other.example' && \
             openssl req -new -key {other}.key -subj /CN=shop.example -addext keyUsage=digitalSignature | \
             openssl x509 -req -CA {narrow}.crt -CAkey {authority}.key -copy_extensions copy | cat - {other}.key > {forged}.pem"
        ));
        let _nginx = Nginx::with(
            &[
                site(443, &good, ""),
                site(447, &forged, ""),
                site(444, &expired, ""),
                site(445, &good, &asking),
                site(446, &lapsed, ""),
            ]
            .concat(),
        );
        let trusting = format!("--ca {authority}.crt");
        for (flags, cause, advice) in [
            (format!("https://other.example {trusting}"), "errors.wrong_name", "not for that name"),
            (
                format!("https://shop.example:447 --ca {narrow}.crt"),
                "errors.wrong_name",
                "not for that name",
            ),
            (format!("https://shop.example:444 {trusting}"), "errors.expired", "has expired"),
            (
                format!("https://shop.example:446 --ca {lapsed}.crt"),
                "errors.expired",
                "has expired",
            ),
            (
                format!(
                    "https://shop.example:446 --ca {}.crt",
                    keys.self_signed("third", "ec:P-256")
                ),
                "failed",
                "--insecure",
            ),
            ("https://shop.example".into(), "errors.unknown_authority", "--ca"),
            (
                "https://shop.example -k --set tls.version=1.3".into(),
                "errors.incompatible",
                "tls.version",
            ),
            ("https://shop.example -k --http2".into(), "errors.no_protocol", "--http2"),
            ("https://shop.example:80 -k".into(), "errors.not_tls", "does not speak TLS"),
            ("http://shop.example:443".into(), "unexpected", "speaks TLS"),
        ] {
            let results = load(&format!("{flags} -c 1 -n 2 --requests-per-connection 1"));
            assert_eq!(
                (results.status, results.count(&format!("tls.{cause}"))),
                (Some(1), 2),
                "{flags}"
            );
            assert!(results.stderr.contains(advice) && results.stdout.contains(advice), "{flags}");
        }
        assert!(load("http://shop.example --http2 -n 1").stderr.contains("does not speak HTTP/2"));
        let results = load(&format!(
            "https://shop.example:445/file {trusting} --cert {good}.crt --key {good}.key -n 5"
        ));
        assert_eq!(results.count("http.codes.200"), 5);
    });
}

#[test]
fn curl_h2load_and_openssl_are_served_with_each_key_and_suite_of_rfc_9411() {
    isolated(&["curl", "h2load", "openssl"], || {
        let keys = Keys::new();
        let serve = |flags: &str| {
            let services = "--listen 443=https --listen 80=http --listen 7=echo+tls";
            let server =
                Tidemark::serve(&format!("--port tap:tm0 {} {services} {flags}", V4.addr()));
            address_linux("tm0");
            server
        };
        let s_client = |flags: &str| {
            let request = "printf 'GET / HTTP/1.1\\r\\nHost: a\\r\\nConnection: close\\r\\n\\r\\n'";
            shell(&format!(
                "{request} | timeout 60 openssl s_client -ign_eof -connect {}:443 {flags} 2>&1",
                V4.ours
            ))
        };
        let curl = format!(
            "curl -sS --noproxy '*' -m 60 --resolve shop.example:443:{} -o /dev/null",
            V4.ours
        );
        let told = "-w '%{http_version} %{http_code} %{size_download}'";
        for (key, suite, group) in [
            ("p256", "ECDHE-ECDSA-AES128-GCM-SHA256", "P-256"),
            ("rsa2048", "ECDHE-RSA-AES128-GCM-SHA256", "P-256"),
            ("p384", "ECDHE-ECDSA-AES256-GCM-SHA384", "P-384"),
            ("rsa4096", "ECDHE-RSA-AES256-GCM-SHA384", "P-384"),
        ] {
            let server = serve(&format!(
                "--set tls.key_type={key} --set tls.ciphers={suite} --set tls.groups={group}"
            ));
            let said = s_client("");
            let bits =
                format!("Server public key is {} bit", key.trim_start_matches(char::is_alphabetic));
            assert!(
                [&format!("Cipher is {suite}"), &bits, "tidemark\n"]
                    .iter()
                    .all(|it| said.contains(it)),
                "{said}"
            );
            assert!(server.stop().stderr.contains("made its own certificate"));
        }

        let own = keys.self_signed("own", "rsa:2048");
        let server = serve(&format!("--cert {own}.crt --key {own}.key --set tls.resume=true"));
        let upload = file(&vec![b'x'; 3_000_000]);
        for (flags, version) in [
            ("--http1.1", "1.1"),
            ("--http2", "2"),
            ("--tls-max 1.2", "2"),
            (&format!("-T {}", upload.display()), "2"),
        ] {
            let said = shell(&format!(
                "{curl} {told} --cacert {own}.crt {flags} https://shop.example/bytes/2000000"
            ));
            assert_eq!(said, format!("{version} 200 2000000"));
        }
        assert_eq!(
            shell(&format!("{curl} {told} --http2-prior-knowledge http://{}/", V4.ours)),
            "2 200 9"
        );
        assert!(shell(&format!("{curl} {told} http://{}:443/", V4.ours)).starts_with("1.1 400"));
        for (flags, scheme) in [
            ("-m 32", "https"),
            ("-m 32 -w 12 -W 14", "https"),
            ("--h1", "https"),
            ("-m 300", "http"),
        ] {
            let said =
                shell(&format!("h2load -n 1000 -c 2 {flags} {scheme}://{}/bytes/9000", V4.ours));
            assert!(
                said.contains("1000 succeeded, 0 failed") && said.contains("(9000000) data"),
                "{said}"
            );
        }
        let ticket = keys.path("ticket");
        for suite in
            ["TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256"]
        {
            assert!(
                s_client(&format!("-ciphersuites {suite} -sess_out {ticket}"))
                    .contains(&format!("New, TLSv1.3, Cipher is {suite}"))
            );
        }
        assert!(
            s_client(&format!("-ciphersuites TLS_CHACHA20_POLY1305_SHA256 -sess_in {ticket}"))
                .contains("Reused, TLSv1.3")
        );
        let results = server.stop();
        let counts = ["requests.completed", "tls.resumed", "tls.failed", "http2.errors"]
            .map(|name| results.count(name));
        assert_eq!(counts, [4009, 1, 1, 0]);
        assert!(results.stdout.contains("they need https://"));

        let server = serve(&format!("--cert {own}.pem --ca {own}.crt"));
        let fetch = format!("{curl} {told} -k https://shop.example/");
        assert_eq!(shell(&format!("{fetch} --cert {own}.pem; {fetch} || true")), "2 200 90 000 0");
        assert_eq!(server.stop().count("tls.errors.no_certificate"), 1);
    });
}

#[test]
fn wireshark_reads_a_capture_with_the_key_log_and_no_secret_is_in_the_results() {
    isolated(&["tshark", "openssl"], || {
        let (keys, mut demo) = (Keys::new(), Command::new(binary()));
        let own = keys.self_signed("own", "ec:P-256");
        let flags = format!(
            "demo --tls --http2 --path /secret -c 1 -n 3 --cert {own}.pem --pcap run.pcap --json run.json"
        );
        let results =
            Tidemark::spawn(demo.args(flags.split(' ')).env("SSLKEYLOGFILE", "keys.log")).succeed();
        let folder = results.folder.path().display();
        let paths = shell(&format!(
            "cd {folder}; tshark -r run.pcap -o tls.keylog_file:keys.log -T fields -e http2.headers.path"
        ));
        assert_eq!(paths.matches("/secret").count(), 3);
        let told = [results.json.to_string(), results.stdout, results.stderr].concat();
        let secrets =
            shell(&format!("cut -d' ' -f3 {folder}/keys.log; grep -v -e ----- {own}.key"));
        assert!(
            secrets.lines().count() >= 5 && !secrets.lines().any(|secret| told.contains(secret))
        );
    });
}

#[test]
fn a_key_that_cannot_be_used_is_refused_before_the_run() {
    let keys = Keys::new();
    let (own, other) = (keys.self_signed("own", "ec:P-256"), keys.self_signed("other", "ec:P-256"));
    shell(&format!(
        "openssl pkey -in {own}.key -aes128 -passout pass:x -out {own}.locked; head -c 100 {own}.key > {own}.cut; \
         openssl pkey -in {own}.key -outform der -out {own}.der; openssl genrsa -out {own}.weak 1024"
    ));
    let serve = "serve --port null --addr 198.18.0.1/24 --listen 443=https -d 10ms";
    for (flags, expected) in [
        (format!("--cert {own}.crt --key {other}.key"), "not the key of the first certificate"),
        (format!("--cert {other}.crt --key {own}.der"), "not the key of the first certificate"),
        (format!("--cert {own}.crt --key {own}.locked"), "passphrase"),
        (format!("--cert {own}.crt --key {own}.cut"), "cut short or damaged"),
        (format!("--cert {own}.crt --key {own}.weak"), "2048 to 4096 bits"),
        (format!("--cert {own}.crt --key {own}.absent"), "cannot read it"),
        (format!("--cert {own}.crt"), "holds no private key"),
        (format!("--cert {own}.key"), "holds no certificate"),
        (format!("--key {own}.key"), "give --cert too"),
        ("--cert /dev/zero".into(), "limit of 4 MiB"),
        ("--set tls.groups=p-999".into(), "tls.groups = \"p-999\": p-999 is not among"),
    ] {
        run(&format!("{serve} {flags}")).assert_refused(expected);
    }
}

#[test]
fn verified_data_survives_loss_and_reordering_in_the_simulator() {
    let flows = [
        "workload = 'rr'\nsize = 30000",
        "workload = 'send'",
        "workload = 'recv'",
        "size = 30000\nworkload = 'http'",
        "size = 30000\nstreams = 8",
    ];
    let flows = flows.iter().zip([88, 1460, 333, 97, 211]).map(|(flow, mss)| {
        format!("[[flow]]\n{flow}\ntls = true\nverify = true\ntimeout = 'none'\ntcp.mss = {mss}\n")
    });
    let path = "duration = '20s'\n[path]\nrate = '5Mbps'\ndelay = '2ms'\nloss.probability = '3%'\nreorder = { probability = 0.05, delay = '5ms' }\n";
    let scenario = file((path.to_owned() + &String::from_iter(flows)).as_bytes());
    for version in ["1.2", "1.3"] {
        let results =
            Tidemark::start(&format!("sim {} --set tls.version={version}", scenario.display()))
                .finish();
        assert_eq!(results.status, Some(0));
        let faults =
            ["integrity_errors", "requests.failed", "tls.failed", "tls.broken", "http2.errors"];
        assert!(
            faults.map(|name| results.count(name)) == [0; 5]
                && results.count("tcp.retransmits") > 500
        );
        assert!(
            (0..5).all(|flow| results.count(&format!("flows.{flow}.payload.verified")) > 100_000)
        );
    }
}
