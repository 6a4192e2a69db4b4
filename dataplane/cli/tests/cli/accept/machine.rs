//! Clean machines: a minimal root of this host's own release, in namespaces of its own.

use std::path::{Path, PathBuf};

use crate::bed::is_inside;
use crate::process::{Background, binary, repository, shell, wait_for};

/// The package, and a root that holds nothing but apt and a local source of what the tests install.
pub struct Stock {
    pub package: PathBuf,
    pub root: PathBuf,
}

impl Stock {
    /// Builds the package. Outside the test's namespace, it also fetches what it has not yet kept.
    pub fn prepare() -> Stock {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("stock");
        if !is_inside() {
            shell(&format!(
                r#"set -e; mkdir -p {folder}; cd {folder}
                   mv "$({script} {binary} .)" tidemark.deb
                   if [ ! -d root ]; then
                       . /etc/os-release
                       mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Component: main' \
                           "Codename: $VERSION_CODENAME" 'Identifier: Packages' | head -n 1)
                       rm -rf new
                       mmdebstrap --quiet --variant=apt --components=main "$VERSION_CODENAME" new "$mirror"
                       echo 'deb [trusted=yes] file:/srv ./' > new/etc/apt/sources.list
                       echo 'APT::Install-Recommends false;' > new/etc/apt/apt.conf.d/lean
                       mv new root
                   fi
                   apt-get install -qy --download-only --no-install-recommends -o Debug::NoLocking=1 \
                       -o Dir::Cache="$PWD/root/srv" -o Dir::Cache::Archives="$PWD/root/srv" \
                       -o Dir::State::status="$PWD/root/var/lib/dpkg/status" \
                       ./tidemark.deb openssh-server python3
                   cd root/srv && dpkg-scanpackages . > Packages"#,
                folder = folder.display(),
                script = repository("scripts/build-deb").display(),
                binary = binary(),
            ));
        }
        Stock { package: folder.join("tidemark.deb"), root: folder.join("root") }
    }
}

/// A machine's name, and the files by which it differs from those that it is made from.
pub struct Machine {
    name: String,
    folder: PathBuf,
    below: String,
}

impl Machine {
    /// A machine in `folder`, whose files start as those of `layers`, the top one first.
    pub fn new(name: &str, folder: &Path, layers: &[&Path]) -> Machine {
        let folder = folder.join(name);
        for part in ["files", "work", "root"] {
            std::fs::create_dir_all(folder.join(part)).unwrap();
        }
        let below: Vec<_> = layers.iter().map(|layer| layer.display().to_string()).collect();
        Machine { name: name.to_owned(), folder, below: below.join(":") }
    }

    /// Its own files.
    pub fn files(&self) -> PathBuf {
        self.folder.join("files")
    }

    /// The command that runs `script` there. Its mounts and its processes end with that command.
    fn command(&self, script: &str) -> String {
        let Machine { name, folder, below } = self;
        let boot = format!(
            "cd {}; hostname {name}; ip link set lo up
             mount -t overlay overlay -o lowerdir={below},upperdir=files,workdir=work root
             mount -t proc proc root/proc; mount -t sysfs -o ro sysfs root/sys
             exec env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin DEBIAN_FRONTEND=noninteractive \
                 chroot root sh -e /script",
            folder.display()
        );
        std::fs::write(folder.join("boot"), boot).unwrap();
        std::fs::write(self.files().join("script"), script).unwrap();
        format!("unshare --net --mount --uts --pid --kill-child sh -e {}/boot", folder.display())
    }

    /// Runs `script` to its end, and returns what it printed.
    pub fn run(&self, script: &str) -> String {
        shell(&self.command(script))
    }

    /// Starts `script`. The process is in the machine's network namespace.
    pub fn start(&self, script: &str) -> Background {
        let process = Background::start(&self.command(script));
        let network = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).ok();
        wait_for("the namespace", || network(&process.0.id().to_string()) != network("self"));
        process
    }
}
