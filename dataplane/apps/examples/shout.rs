//! A server that answers in capitals and a client that tries it, joined by a cable in memory.
//!
//! Run it with `cargo run -p tidemark-apps --example shout`. It needs no NIC and no root.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, Sender, channel};

use tidemark_stack::{
    App, BURST, Capabilities, CloseReason, Conn, Device, Host, Instant, Mac, Profile, Settings,
    Span, Worker, WorkerLink,
};

const PORT: u16 = 7000;

struct Shout;

impl App for Shout {
    /// The bytes answered on each connection.
    type Data = usize;

    fn start(&mut self, host: &mut Host<usize>) {
        host.listen(PORT, Profile::default());
    }

    fn data(&mut self, conn: &mut Conn<usize>, bytes: &[u8]) -> usize {
        // What finds no room stays unread, and is offered again once there is some.
        let sent = conn.send(&bytes.to_ascii_uppercase());
        *conn.data() += sent;
        sent
    }

    fn closed(&mut self, conn: &mut Conn<usize>, reason: CloseReason) {
        println!("server: answered {} bytes; {reason}", *conn.data());
    }
}

#[derive(Default)]
struct Ask {
    answer: Vec<u8>,
    ended: Option<CloseReason>,
}

impl App for Ask {
    type Data = ();

    fn connect(&mut self, conn: &mut Conn<()>) {
        conn.send_static(b"hello, tidemark");
        conn.close();
    }

    fn data(&mut self, _: &mut Conn<()>, bytes: &[u8]) -> usize {
        self.answer.extend_from_slice(bytes);
        bytes.len()
    }

    fn closed(&mut self, _: &mut Conn<()>, reason: CloseReason) {
        self.ended = Some(reason);
    }
}

/// One end of the cable. On a NIC, a queue pair of the `tidemark-dpdk` crate takes its place.
struct Plug {
    mac: Mac,
    tx: Sender<Vec<u8>>,
    rx: Receiver<Vec<u8>>,
}

impl Device for Plug {
    type Frame = Vec<u8>;

    fn capabilities(&self) -> Capabilities {
        Capabilities::new(self.mac, 1500)
    }

    fn receive(&mut self, _: Instant, frames: &mut Vec<Vec<u8>>) {
        frames.extend(self.rx.try_iter().take(BURST));
    }

    fn allocate(&mut self) -> Option<Vec<u8>> {
        Some(vec![0; 1518])
    }

    fn transmit(&mut self, _: Instant, frames: &mut Vec<Vec<u8>>) {
        // With the other end gone, frames are lost, as on any cable.
        frames.drain(..).for_each(|frame| drop(self.tx.send(frame)));
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let ((to_client, from_server), (to_server, from_client)) = (channel(), channel());
    let clock = std::time::Instant::now();
    let now = || Instant::ZERO + Span::from(clock.elapsed());

    let plug = Plug { mac: Mac([2, 0, 0, 0, 0, 1]), tx: to_client, rx: from_client };
    let settings = Settings::new("198.18.0.1/24".parse()?);
    let mut server = Worker::new(&settings, WorkerLink::alone(), plug, Shout, now())?;

    let plug = Plug { mac: Mac([2, 0, 0, 0, 0, 2]), tx: to_server, rx: from_server };
    let settings = Settings::new("198.18.0.2/24".parse()?);
    let mut client = Worker::new(&settings, WorkerLink::alone(), plug, Ask::default(), now())?;

    let target = SocketAddr::from(([198, 18, 0, 1], PORT));
    client.with_host(|_, host| host.connect(target, Profile::default(), ()))?;
    while client.app().ended.is_none() {
        client.poll(now());
        server.poll(now());
    }
    println!("client: got {:?}", String::from_utf8_lossy(&client.app().answer));
    assert_eq!(client.app().answer, b"HELLO, TIDEMARK");
    Ok(())
}

#[test]
fn the_answer_comes_back_in_capitals() {
    main().unwrap();
}
