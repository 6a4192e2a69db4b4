//! The playbook, over SSH, on clean machines that share two bridges.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::machine::{Machine, Stock};
use crate::bed::isolated;
use crate::process::{Background, binary, repository, shell, wait_for};

const HOSTS: [&str; 3] = ["server", "gen1", "gen2"];

/// Starts each of [`HOSTS`] with nothing but sshd and Python, from 198.19.0.1 up.
fn boot(stock: &Stock, folder: &Path) -> Vec<Background> {
    let key = shell(&format!(
        "cd {}; ssh-keygen -qt ed25519 -N '' -f key; cat key.pub",
        folder.display()
    ));
    let image = Machine::new("image", folder, &[&stock.root]);
    image.run(&format!(
        "apt-get update; apt-get install -y openssh-server python3
         mkdir -p /run/sshd /root/.ssh; echo '{key}' > /root/.ssh/authorized_keys"
    ));
    for bridge in ["control", "data"] {
        shell(&format!("ip link add {bridge} up type bridge"));
    }
    shell("ip addr add 198.19.0.254/24 dev control");
    let start = |(number, name): (u8, &str)| {
        let machine = Machine::new(name, folder, &[&image.files(), &stock.root]);
        let sshd = machine.start("exec /usr/sbin/sshd -D -o UsePAM=no");
        let (id, inside) = (sshd.0.id(), format!("nsenter -t {} -n", sshd.0.id()));
        for link in ["control", "data"] {
            shell(&format!(
                "ip link add {link}{number} up master {link} type veth peer {link} netns {id}"
            ));
            shell(&format!("{inside} ip link set {link} up"));
        }
        shell(&format!("{inside} ip addr add 198.19.0.{number}/24 dev control"));
        wait_for("sshd", || !shell(&format!("{inside} ss -Hltn")).is_empty());
        sshd
    };
    (1..).zip(HOSTS).map(start).collect()
}

fn inventory(stock: &Stock, folder: &Path) -> Value {
    let host = |number: u8, flags: &str| {
        let flags = format!("--port af_packet:data --addr 198.18.0.{number}/24 {flags}");
        json!({"ansible_host": format!("198.19.0.{number}"), "tidemark_flags": flags})
    };
    let ssh = format!(
        "-F none -i {0}/key -o UserKnownHostsFile={0}/known -o StrictHostKeyChecking=accept-new",
        folder.display()
    );
    json!({
        "all": {"vars": {
            "tidemark_package": stock.package, "ansible_user": "root", "ansible_ssh_common_args": ssh,
        }},
        "servers": {"hosts": {"server": host(1, "--listen 80=http")}},
        "generators": {
            "vars": {"tidemark_config": "load.toml"},
            "hosts": {"gen1": host(2, "--rate 1k"), "gen2": host(3, "--rate 3k")},
        },
    })
}

/// Runs the playbook, and returns whether it succeeded and what it said.
fn play(inventory: &Value, folder: &Path) -> (bool, String) {
    std::fs::write(folder.join("inventory.json"), inventory.to_string()).unwrap();
    let tools = Path::new(&binary()).parent().unwrap().display().to_string();
    let output = Command::new("ansible-playbook")
        .args(["-i", &format!("{}/inventory.json", folder.display())])
        .arg(repository("packaging/ansible/run.yml"))
        .env("PATH", format!("{tools}:{}", std::env::var("PATH").unwrap()))
        .envs([("LC_ALL", "C.UTF-8"), ("ANSIBLE_PIPELINING", "1")])
        .env("ANSIBLE_HOME", folder)
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    eprintln!("{said}");
    (output.status.success(), said)
}

#[test]
#[ignore = "make accept"]
fn two_generators_add_up_to_what_the_server_saw_and_hosts_that_fail_are_named() {
    let stock = Stock::prepare();
    isolated(&["ansible-playbook", "ssh"], || {
        let folder = tempfile::tempdir().unwrap();
        let (folder, load) =
            (folder.path(), "{target = '198.18.0.1:80', path = '/', connections = 32}");
        let _hosts = boot(&stock, folder);
        std::fs::write(folder.join("load.toml"), format!("duration = 3\nload = {load}")).unwrap();
        let read = |name: &str| -> Value {
            let file = folder.join(format!("results/{name}.json"));
            serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap()
        };
        let count = |name, field| read(name).pointer(field).and_then(Value::as_u64).unwrap();

        let mut inventory = inventory(&stock, folder);
        assert!(play(&inventory, folder).0);
        for field in ["/requests/completed", "/latency_us/count", "/bytes/rx", "/packets/tx"] {
            let parts = ["generators/gen1", "generators/gen2"].map(|name| count(name, field));
            eprintln!("{field}: {parts:?}, merged {}", count("generators", field));
            assert!(parts[0] > 0 && parts[1] > 0);
            assert_eq!(count("generators", field), parts[0] + parts[1]);
        }
        let completed = "/requests/completed";
        assert_eq!(count("generators", completed), count("servers/server", completed));
        eprintln!("started {} s apart", read("generators")["start_spread_s"]);
        assert!(read("generators")["start_spread_s"].as_f64().unwrap() < 0.1);

        inventory["all"]["vars"].as_object_mut().unwrap().remove("tidemark_package");
        inventory["generators"]["hosts"]["gen2"]["tidemark_flags"] = "--port nowhere".into();
        inventory["generators"]["hosts"]["gen3"] = json!({"ansible_host": "198.19.0.4"});
        let (succeeded, said) = play(&inventory, folder);
        assert!(!succeeded && said.contains("on gen2 failed: tidemark: --port"));
        assert!(said.contains("on gen3 failed: it could not be reached"));
        assert_eq!(count("generators", completed), count("generators/gen1", completed));
    });
}
