//! Peers that say exactly what a test tells them to.

use tidemark_stack::{App, CloseReason, Conn, ConnId, Host, Profile};

use crate::pair::{ECHO, HTTP, Pair, address, ms};

/// A server that calls a function with each piece of data that it receives.
pub struct Scripted<F>(F);

pub fn scripted<F: FnMut(&mut Conn<u32>, &[u8])>(answer: F) -> Scripted<F> {
    Scripted(answer)
}

impl<F: FnMut(&mut Conn<u32>, &[u8])> App for Scripted<F> {
    /// The pieces received before this one.
    type Data = u32;

    fn start(&mut self, host: &mut Host<u32>) {
        [ECHO, HTTP].into_iter().for_each(|port| host.listen(port, Profile::default()));
    }

    fn data(&mut self, conn: &mut Conn<u32>, bytes: &[u8]) -> usize {
        (self.0)(conn, bytes);
        *conn.data() += 1;
        bytes.len()
    }
}

/// A client with one connection, which keeps what it receives.
#[derive(Default)]
pub struct Puppet {
    id: Option<ConnId>,
    pub received: Vec<u8>,
    pub stalled: bool,
    pub ended: Option<CloseReason>,
}

impl App for Puppet {
    type Data = ();

    fn data(&mut self, _: &mut Conn<()>, bytes: &[u8]) -> usize {
        let taken = if self.stalled { &[] } else { bytes };
        self.received.extend_from_slice(taken);
        taken.len()
    }

    fn closed(&mut self, _: &mut Conn<()>, reason: CloseReason) {
        self.ended = Some(reason);
    }
}

impl<S: App> Pair<S, Puppet> {
    pub fn dial(server: S, port: u16) -> Self {
        let mut pair = Pair::new(server, Puppet::default());
        pair.client.with_host(|app, host| {
            app.id = host.connect(address(port), Profile::default(), ()).ok()
        });
        pair.run(ms(1));
        pair
    }

    /// Acts on the connection, and lets a moment pass.
    pub fn act(&mut self, action: impl FnOnce(&mut Conn<()>)) {
        self.client.with_host(|app, host| host.with(app.id.unwrap(), action)).unwrap();
        self.run(ms(5));
    }

    pub fn say(&mut self, bytes: impl AsRef<[u8]>) {
        self.act(|conn| assert!(conn.send_static(bytes.as_ref().to_vec().leak())));
    }

    /// What has arrived since the last call.
    pub fn heard(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.client.app_mut().received)
    }

    pub fn heard_text(&mut self) -> String {
        String::from_utf8(self.heard()).unwrap()
    }

    pub fn ended_in_order(&self) -> bool {
        self.client.app().ended == Some(CloseReason::Finished)
    }
}
