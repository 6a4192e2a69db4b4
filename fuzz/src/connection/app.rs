//! The application: it reads when told to, and checks every byte.

use tidemark_stack::{App, CloseReason, Conn, ConnId};

/// Byte *i* of either stream is *i* mod 251.
pub static PERIOD: [u8; 251] = {
    let (mut bytes, mut at) = ([0; 251], 0);
    while at < bytes.len() {
        bytes[at] = at as u8;
        at += 1;
    }
    bytes
};

pub fn pattern(offset: i64, len: usize) -> Vec<u8> {
    let start = offset.rem_euclid(PERIOD.len() as i64) as usize;
    let mut bytes = PERIOD.repeat(len / PERIOD.len() + 2).split_off(start);
    bytes.truncate(len);
    bytes
}

#[derive(Default)]
pub struct Checker {
    pub id: Option<ConnId>,
    pub is_open: bool,
    /// How many more bytes it will read.
    pub appetite: usize,
    pub read: i64,
    has_finished: bool,
}

impl App for Checker {
    type Data = ();

    fn accept(&mut self, conn: &mut Conn<()>) {
        self.id = Some(conn.id());
        self.connect(conn);
    }

    fn connect(&mut self, _: &mut Conn<()>) {
        assert!(!std::mem::replace(&mut self.is_open, true), "it opened twice");
    }

    fn data(&mut self, _: &mut Conn<()>, bytes: &[u8]) -> usize {
        assert!(self.is_open && self.id.is_some() && !self.has_finished, "data came out of turn");
        assert!(
            bytes == pattern(self.read, bytes.len()),
            "the data from {} on is wrong",
            self.read
        );
        let taken = bytes.len().min(self.appetite);
        self.appetite -= taken;
        self.read += taken as i64;
        taken
    }

    fn finished(&mut self, _: &mut Conn<()>) {
        assert!(!std::mem::replace(&mut self.has_finished, true), "the peer finished twice");
    }

    fn closed(&mut self, conn: &mut Conn<()>, _: CloseReason) {
        assert_eq!(self.id.take(), Some(conn.id()), "it closed twice, or never began");
    }
}
