//! DPDK behind safe types: the EAL, ports, queues and buffers.
//!
//! This crate owns everything between a port's name and a [`tidemark_stack::Device`]: memory, drivers,
//! cores and the clock. It knows nothing of TCP, applications or configuration files.
//!
//! ```no_run
//! use tidemark_dpdk::{Eal, PortConfig};
//! use tidemark_stack::Device;
//!
//! let config = PortConfig::new("null".parse()?, vec![0]);
//! let (eal, mut ports) = Eal::start(&[config], "")?;
//! let (clock, queue) = (eal.clock(), ports[0].take_queues().remove(0));
//! std::thread::scope(|scope| {
//!     let receive = move |mut queue: tidemark_dpdk::Queue, _| {
//!         let mut frames = Vec::new();
//!         queue.receive(clock.now(), &mut frames);
//!         println!("{} frames", frames.len());
//!     };
//!     queue.spawn(scope, receive).map(drop)
//! })?;
//! eal.shutdown(ports)?;
//! # Ok::<(), tidemark_dpdk::Error>(())
//! ```

mod allocator;
mod arguments;
mod clock;
mod cores;
pub mod doctor;
mod driver;
mod eal;
mod error;
mod ethdev;
mod features;
mod gate;
mod host;
mod intake;
mod interface;
mod log;
mod mbuf;
mod memif;
mod open;
mod pool;
mod port;
mod probe;
mod queue;
mod ring;
mod rss;
mod spec;

pub use allocator::HugeAllocator;
pub use clock::Clock;
pub use cores::{Pause, available_cores};
pub use eal::Eal;
pub use error::Error;
pub use mbuf::Mbuf;
pub use port::{Drops, Link, Monitor, Port, Usage};
pub use queue::Queue;
pub use rss::Rss;
pub use spec::{Choice, PortConfig, PortSpec, Role};
