//! Finds DPDK, compiles the shims, and generates the bindings.

use std::path::PathBuf;
use std::process::{Command, exit};
use std::{env, panic};

const OLDEST: &str = "22.11";

/// The ring driver is linked because its constructor is called by name. The EAL loads the others.
const LIBRARIES: [&str; 6] =
    ["rte_net_ring", "rte_ethdev", "rte_mbuf", "rte_mempool", "rte_ring", "rte_eal"];

const FUNCTIONS: [&str; 11] = [
    "tm_.*",
    "rte_eal_(init|get_runtime_dir)",
    "rte_(dev_probe|dev_name|strerror|version|thread_register|thread_unregister)",
    "rte_(pktmbuf_pool_create|mempool_free|mempool_in_use_count)",
    "rte_ring_(create|free)",
    "rte_eth_(from_rings|macaddr_get|stats_get|find_next|[rt]x_queue_setup)",
    "rte_eth_(promiscuous|allmulticast)_enable",
    "rte_eth_dev_(configure|start|stop|close|info_get|socket_id|set_mtu|get_port_by_name)",
    "rte_eth_dev_(adjust_nb_rx_tx_desc|rss_reta_update|rss_reta_query|rss_hash_conf_get)",
    "rte_eth_dev_(rss_hash_update|default_mac_addr_set|set_mc_addr_list|vlan_filter)",
    "rte_eth_dev_callback_register",
];

fn lacking(what: &str, package: &str) -> ! {
    eprintln!("{what}; on Debian or Ubuntu run: sudo apt-get install {package}");
    exit(1)
}

/// All of DPDK's compiler flags: the pkg-config crate leaves out `-march`, which its headers need.
fn compiler_flags() -> Vec<String> {
    let tool = env::var_os("PKG_CONFIG").unwrap_or("pkg-config".into());
    let Ok(output) = Command::new(tool).args(["--cflags", "libdpdk"]).output() else {
        lacking("pkg-config is not installed", "pkg-config")
    };
    String::from_utf8_lossy(&output.stdout).split_whitespace().map(String::from).collect()
}

fn main() {
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");
    println!("cargo::rerun-if-env-changed=PKG_CONFIG_PATH");
    let flags = compiler_flags();
    let found =
        pkg_config::Config::new().atleast_version(OLDEST).cargo_metadata(false).probe("libdpdk");
    let Ok(dpdk) = found else {
        lacking(&format!("pkg-config finds no DPDK {OLDEST} or later"), "libdpdk-dev")
    };
    let headers = dpdk.include_paths.iter().map(|directory| directory.join("rte_build_config.h"));
    for header in headers.filter(|header| header.exists()) {
        println!("cargo::rerun-if-changed={}", header.display());
    }

    let mut shims = cc::Build::new();
    shims.file("src/shim.c").opt_level(3).flag("-Wno-unused-parameter").flags(&flags);
    if let Err(error) = shims.try_compile("tidemark_shim") {
        lacking(&format!("the C shims do not compile ({error})"), "build-essential")
    }
    for directory in &dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", directory.display());
    }
    // The log left the EAL for a library of its own in 23.11.
    let log = dpdk.libs.iter().map(String::as_str).filter(|library| *library == "rte_log");
    for library in LIBRARIES.into_iter().chain(log) {
        println!("cargo::rustc-link-lib={library}");
    }

    // bindgen panics when it finds no libclang.
    if panic::catch_unwind(bindgen::clang_version).is_err() {
        lacking("bindgen finds no libclang", "libclang-dev")
    }
    let bindings = bindgen::builder()
        .header("src/shim.h")
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_var("TM_.*|rte_eth_fp_ops")
        .opaque_type("rte_(mbuf|mempool|ring|device)")
        .derive_default(true)
        .generate_comments(false)
        .generate();
    let bindings = bindings.unwrap_or_else(|error| {
        lacking(&format!("bindgen cannot read DPDK's headers ({error})"), "libclang-dev")
    });
    let directory = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindings.write_to_file(directory.join("bindings.rs")).expect("OUT_DIR is writable");
}
