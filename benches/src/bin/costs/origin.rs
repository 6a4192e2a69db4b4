//! A server whose heads are like nginx's for a static file, and never the same twice in a row.

use tidemark_stack::{App, Conn, Host, Profile};

use crate::cable::PORT;

pub struct Origin {
    responses: Vec<&'static [u8]>,
    next: usize,
}

impl Origin {
    pub fn new() -> Origin {
        let response = |n: usize| -> &'static [u8] {
            let body = "x".repeat(40 + n);
            format!(
                "HTTP/1.1 200 OK\r\nServer: nginx/1.22.1\r\nDate: Thu, 01 Jan 2026 12:00:{n:02} GMT\r\n\
                 Content-Type: text/html\r\nContent-Length: {len}\r\n\
                 Last-Modified: Mon, 01 Dec 2025 09:30:00 GMT\r\nConnection: keep-alive\r\n\
                 ETag: \"692d6018-{len:x}\"\r\nAccept-Ranges: bytes\r\n\r\n{body}",
                len = body.len()
            )
            .leak()
            .as_bytes()
        };
        Origin { responses: (0..60).map(response).collect(), next: 0 }
    }
}

impl App for Origin {
    type Data = ();

    fn start(&mut self, host: &mut Host<()>) {
        host.listen(PORT, Profile::default());
    }

    /// Each segment is a whole request.
    fn data(&mut self, conn: &mut Conn<()>, bytes: &[u8]) -> usize {
        conn.send_static(self.responses[self.next]);
        self.next = (self.next + 1) % self.responses.len();
        bytes.len()
    }
}
