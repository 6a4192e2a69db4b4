//! What joins two tidemarks, and which of its offloads they use.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::process::{Namespace, command};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offloads {
    None,
    Checksums,
    /// TSO, and LRO where the link passes an aggregate on whole.
    Aggregates,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Memif,
    /// The load is on virtio-user, and the server on vhost.
    Virtio(Offloads),
    /// The load is on a tap, and the server on the kernel's side of it, through af_packet.
    Tap(Offloads),
}

/// A link that is ready for its two ends.
pub struct Laid {
    namespace: Option<Namespace>,
    /// The server's flags and the load's.
    flags: [Vec<String>; 2],
}

impl Link {
    pub fn label(self) -> &'static str {
        match self {
            Link::Memif => "tidemark",
            Link::Virtio(Offloads::Aggregates) => "virtio-user, TSO and LRO",
            Link::Virtio(Offloads::Checksums) => "virtio-user, checksums only",
            Link::Virtio(Offloads::None) => "virtio-user, no offloads",
            Link::Tap(Offloads::Aggregates) => "tap, TSO",
            Link::Tap(_) => "tap, no offloads",
        }
    }

    pub fn has_aggregates(self) -> bool {
        matches!(self, Link::Virtio(Offloads::Aggregates) | Link::Tap(Offloads::Aggregates))
    }

    pub fn lay(self, directory: &Path) -> Result<Laid> {
        let socket = format!("{}/link", directory.display());
        let tso = if self.has_aggregates() { "tso=on" } else { "tso=off" };
        let end = |port: String, settings: &[&str]| {
            let settings = settings.iter().map(|setting| format!("--set={setting}"));
            settings.chain([format!("--port={port}")]).collect()
        };
        let mut namespace = None;
        let flags = match self {
            Link::Memif => [(); 2].map(|()| end(format!("memif:{socket}"), &[])),
            Link::Virtio(offloads) => {
                let any = format!("offloads={}", offloads != Offloads::None);
                let takes_aggregates = u8::from(self.has_aggregates());
                [
                    end(format!("vdev:net_vhost0,iface={socket},tso={takes_aggregates}"), &[&any]),
                    end(
                        format!("vdev:net_virtio_user0,path={socket},queue_size=1024"),
                        &[&any, tso, "lro=off"],
                    ),
                ]
            }
            Link::Tap(_) => {
                let inside = namespace.insert(Namespace::new()?);
                inside.run("ip tuntap add tm0 mode tap multi_queue")?;
                inside.run("ip link set tm0 up")?;
                // The largest at which tap's driver cuts aggregates.
                let mtu = "mtu=1486";
                [end("af_packet:tm0".into(), &[mtu]), end("tap:tm0".into(), &[mtu, tso])]
            }
        };
        Ok(Laid { namespace, flags })
    }
}

impl Laid {
    /// The start of `tidemark serve` or `tidemark load` on this link.
    pub fn end(&self, tidemark: &Path, name: &str) -> Command {
        let mut end =
            self.namespace.as_ref().map_or_else(|| command("env"), |it| it.command("env"));
        end.arg(tidemark).arg(name).args(&self.flags[usize::from(name == "load")]);
        end
    }
}
