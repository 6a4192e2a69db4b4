//! A second Linux, which takes shell commands: Linux 7 in QEMU, with the host's `/usr` read-only, or
//! the host's own kernel in another network namespace.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};

use tempfile::TempDir;

use crate::process::{Background, binary, repository, shell};

/// Ends each command's output, and is followed by its exit status.
const DONE: &str = "::done ";

const INIT: &str = r#"#!/busybox/busybox sh
/busybox/busybox --install -s /busybox
export PATH=/busybox
mkdir -p proc sys dev tmp usr host
mount -t proc proc proc; mount -t sysfs sysfs sys; mount -t devtmpfs dev dev
for module in modules/*; do insmod $module; done
for share in usr host; do
    mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 $share $share
done
ln -s usr/bin usr/sbin usr/lib usr/lib64 /
ln -s /proc/self/fd /dev/fd
export PATH=/host:/usr/bin:/usr/sbin:/busybox
/busybox/sh <>$(echo /dev/vport*) >&0 2>&0
poweroff -f
"#;

/// The folder in which `scripts/unpack-debian` has put `what`.
pub fn unpacked(what: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(what);
    assert!(folder.exists(), "{what} is not unpacked; run this test through make");
    folder
}

/// Adds `name` to `loaded`, after the modules that it needs. One with no file is built in.
fn add_module(name: &str, files: &str, loaded: &mut Vec<(String, Vec<u8>)>) {
    let (name, ending) = (name.replace('-', "_"), format!("/{name}.ko.xz").replace('-', "_"));
    let file = files.lines().find(|file| file.replace('-', "_").ends_with(&ending));
    let Some(file) = file.filter(|_| loaded.iter().all(|(other, _)| *other != name)) else {
        return;
    };
    let code = Command::new("busybox").args(["xzcat", file]).output().unwrap().stdout;
    let needs = code.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(b"depends="));
    for need in String::from_utf8_lossy(needs.unwrap()).split_terminator(',') {
        add_module(need, files, loaded);
    }
    loaded.push((name, code));
}

/// Writes `initrd` in `folder`, and fills `host` with the programs that the guest may run.
fn prepare(folder: &Path, kernel: &Path, modules: &str) {
    let (files, mut loaded) =
        (shell(&format!("find {} -name '*.ko.xz'", kernel.display())), vec![]);
    for module in ["virtio_pci", "virtio_console", "9pnet_virtio", "9p"] {
        add_module(module, &files, &mut loaded);
    }
    modules.split(' ').for_each(|module| add_module(module, &files, &mut loaded));
    for part in ["root/modules", "root/busybox", "host"] {
        fs::create_dir_all(folder.join(part)).unwrap();
    }
    for (order, (name, code)) in loaded.iter().enumerate() {
        fs::write(folder.join(format!("root/modules/{order:02}-{name}")), code).unwrap();
    }
    fs::write(folder.join("root/init"), INIT).unwrap();
    fs::copy(binary(), folder.join("host/tidemark")).unwrap();
    fs::copy(repository("scripts/nic"), folder.join("host/nic")).unwrap();
    fs::copy(std::env::current_exe().unwrap(), folder.join("host/tests")).unwrap();
    shell(&format!(
        "cd {}/root && chmod +x init && cp $(command -v busybox) busybox \
         && find . | busybox cpio -o -H newc > ../initrd",
        folder.display()
    ));
}

/// A running guest, which ends when it is dropped.
pub struct Guest {
    /// QEMU or `unshare`, with the guest's shell on its standard input and output.
    process: Background,
    output: BufReader<ChildStdout>,
    folder: TempDir,
}

impl Guest {
    /// Boots it. `qemu` is the emulator's command with the machine and its NIC.
    pub fn boot(qemu: &str, kernel_flags: &str, modules: &str) -> Guest {
        let (folder, kernel) = (TempDir::new().unwrap(), unpacked("linux7"));
        prepare(folder.path(), &kernel, modules);
        let share = |tag, path| {
            format!("-virtfs local,path={path},mount_tag={tag},security_model=none,readonly=on")
        };
        let line = format!(
            "exec {qemu} -accel tcg -nodefaults -display none -no-reboot -serial file:console \
             -kernel {}/usr/lib/modules/*/vmlinuz -initrd initrd \
             -append 'console=ttyS0 quiet panic=-1 mitigations=off {kernel_flags}' {} {} \
             -chardev stdio,id=shell -device virtio-serial -device virtserialport,chardev=shell",
            kernel.display(),
            share("usr", "/usr"),
            share("host", "host"),
        );
        Guest::attach(&line, folder)
    }

    /// Starts it on the host's kernel. Its `eth0` is one end of a veth pair, and `interface` the other.
    pub fn in_namespace(interface: &str) -> Guest {
        let folder = TempDir::new().unwrap();
        symlink(std::env::current_exe().unwrap(), folder.path().join("tests")).unwrap();
        // In a PID namespace, whatever the shell has started ends with the shell.
        let line = "PATH=$PWD:$PATH exec unshare --net --pid --kill-child sh 2>&1";
        let guest = Guest::attach(line, folder);
        let id = guest.process.0.id();
        shell(&format!("ip link add {interface} type veth peer name eth0 netns {id}"));
        guest
    }

    /// Runs the shell text `line` in `folder`, and waits until the guest that it starts answers.
    fn attach(line: &str, folder: TempDir) -> Guest {
        let mut command = Command::new("sh");
        command.args(["-c", line]).current_dir(&folder);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let mut guest = Guest { process: Background(child), output, folder };
        eprint!("the guest runs Linux {}", guest.run("uname -r"));
        guest
    }

    /// Starts `script`. Its output is for [`Guest::await_line`] and [`Guest::finish`].
    pub fn start(&mut self, script: &str) {
        let input = self.process.0.stdin.as_mut().unwrap();
        writeln!(input, "(set -e; {script}\n) </dev/null; echo {DONE}$?").unwrap();
    }

    /// Reads up to the first line that holds `text` or ends the script, and returns all that it read.
    fn read_until(&mut self, text: &str) -> String {
        let mut output = String::new();
        loop {
            let start = output.len();
            if self.output.read_line(&mut output).unwrap() == 0 {
                let console = fs::read_to_string(self.folder.path().join("console"));
                panic!("the guest has stopped: {output}{}", console.unwrap_or_default());
            }
            // QEMU's vmxnet3 prints its warnings where the guest's shell does.
            if let Some(at) = output[start..].find("[vmxnet3][") {
                output.truncate(start + at);
            }
            if output[start..].contains(text) || output[start..].contains(DONE) {
                return output;
            }
        }
    }

    /// Waits until the script prints a line that holds `text`.
    #[track_caller]
    pub fn await_line(&mut self, text: &str) {
        let output = self.read_until(text);
        assert!(!output.contains(DONE), "ended before `{text}`: {output}");
    }

    /// Waits for the script to end, and returns its exit status and the rest of its output.
    pub fn finish(&mut self) -> (i32, String) {
        let output = self.read_until(DONE);
        let (output, status) = output.rsplit_once(DONE).unwrap();
        (status.trim().parse().unwrap(), output.to_owned())
    }

    /// Waits for the script to succeed, and returns the rest of its output.
    #[track_caller]
    pub fn succeed(&mut self) -> String {
        let (status, output) = self.finish();
        assert_eq!(status, 0, "{output}");
        output
    }

    /// Runs `script`, which must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&mut self, script: &str) -> String {
        self.start(script);
        self.succeed()
    }
}
