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

mod buffer;
mod eal;
mod error;
mod host;
mod memif;
mod port;

pub use buffer::mbuf::Mbuf;
pub use eal::Eal;
pub use eal::clock::Clock;
pub use eal::cores::{Pause, available_cores};
pub use error::Error;
pub use host::allocator::HugeAllocator;
pub use host::doctor;
pub use port::queue::Queue;
pub use port::rss::Rss;
pub use port::spec::{Choice, PortConfig, PortSpec, Role};
pub use port::tx_offloads::TxOffload;
pub use port::{Drops, Link, Monitor, Port, Usage};
