//! A proxy with a connection in every state that a handover must carry.

use std::io::ErrorKind;
use std::net::TcpStream;

use crate::support::{Manual, Pattern, Port, Proxy, Stream, client, connect, connect_from, eventually, fill_up, pair};

pub struct Scene {
    pub proxy: Proxy,
    pub backend: Manual,
    pub slow_backend: Manual,
    pub slow_port: Port,
    pub admin: Port,
    idle: (TcpStream, TcpStream),
    client_finished: (TcpStream, TcpStream),
    backend_finished: (TcpStream, TcpStream),
    backed_up: ((TcpStream, TcpStream), [usize; 2]),
    /// Its backend has reset, with bytes still owed to it.
    reset: Option<TcpStream>,
    in_header: TcpStream,
    connecting: TcpStream,
}

/// The first service asks one address for a PROXY header. The second has a backend that is slow to accept,
/// and one by host name.
pub fn text(backend: &Port, slow_port: &Port, slow_backend: &Port, admin: &Port) -> String {
    let common = "[service.health]\nactive = false\n[service.timeouts]\nconnect = \"1h\"\nproxy_header = \"1h\"\nhalf_closed = \"1h\"";
    let rest = format!(
        "name = \"main\"\n{common}\n[service.affinity]\nmode = \"keep\"\n[service.proxy_protocol]\naccept_from = [\"{}\"]\n\
         [[service]]\nname = \"slow\"\nlisten = \"{slow_port}\"\nbackends = [{{ name = \"slow\", address = \"{slow_backend}\" }}, \
         {{ name = \"named\", address = \"localhost:9\", state = \"disabled\" }}]\n\
         {common}\n[service.proxy_protocol]\nsend = \"v1\"\n[log]\nconnections = true\n[dns]\nservers = [\"{admin}\"]",
        client(0)
    );
    crate::file(&format!("[{{ name = \"one\", address = \"{backend}\" }}]"), 2, &rest)
        + &format!("admin = \"{admin}\"\n")
}

impl Scene {
    pub fn new() -> Self {
        let (backend, slow_backend, slow_port) = (Manual::new(), Manual::unresponsive(), Port::new());
        let admin = Port::new();
        let proxy = Proxy::start(&text(&backend.port, &slow_port, &slow_backend.port, &admin));
        drop((connect_from(client(1), proxy.port.address()), backend.accept()));
        proxy.wait_for("connection closed");
        let [idle, client_finished, backend_finished, backed_up, reset] = [(); 5].map(|()| pair(&proxy, &backend));
        for (finisher, other) in [(&client_finished.0, &client_finished.1), (&backend_finished.1, &backend_finished.0)]
        {
            finisher.finish();
            assert_eq!(other.rest(), (vec![], None));
        }
        let sockets = || proxy.holds("socket");
        let before = sockets();
        let (in_header, connecting) =
            (connect_from(client(0), proxy.port.address()).unwrap(), connect(slow_port.address()));
        in_header.send("PROXY TCP4 192.0.2.1 ");
        connecting.send("early\n");
        eventually("both are accepted", || sockets() == before + 3);
        let lengths = [fill_up(&backed_up.0, 1), fill_up(&backed_up.1, 2)];
        fill_up(&reset.1, 3);
        reset.1.reset();
        Self {
            proxy,
            backend,
            slow_backend,
            slow_port,
            admin,
            idle,
            client_finished,
            backend_finished,
            backed_up: (backed_up, lengths),
            reset: Some(reset.0),
            in_header,
            connecting,
        }
    }

    /// The proxy waits only seconds for this reader, so a long test reads it first.
    pub fn finish_reset(&mut self) {
        if let Some((bytes, error)) = self.reset.take().map(|client| client.rest()) {
            Pattern::new(3).check(&bytes);
            assert!(bytes.len() > 1 << 20 && error == Some(ErrorKind::ConnectionReset));
        }
    }

    /// Brings every connection to its proper end.
    pub fn verify(mut self) {
        self.finish_reset();
        let (idle, ((client, server), lengths)) = (&self.idle, &self.backed_up);
        let open_ways = [
            (&idle.0, &idle.1),
            (&idle.1, &idle.0),
            (&self.client_finished.1, &self.client_finished.0),
            (&self.backend_finished.0, &self.backend_finished.1),
        ];
        for (sender, receiver) in open_ways {
            sender.send("bye");
            sender.finish();
            assert_eq!(receiver.rest(), (b"bye".to_vec(), None));
        }
        Pattern::new(1).check(&server.take_bytes(lengths[0]));
        Pattern::new(2).check(&client.take_bytes(lengths[1]));
        client.try_clone().unwrap().reset();
        assert_eq!(server.rest(), (vec![], Some(ErrorKind::ConnectionReset)));

        self.in_header.send("192.0.2.2 1 2\r\npayload\n");
        assert_eq!(self.backend.accept().line().unwrap(), "payload");
        self.slow_backend.unplug();
        let server = self.slow_backend.accept();
        let port = self.connecting.local_addr().unwrap().port();
        assert_eq!(server.line().unwrap(), format!("PROXY TCP4 127.0.0.1 127.0.0.1 {port} {}", self.slow_port.number));
        assert_eq!(server.line().unwrap(), "early");
        pair(&self.proxy, &self.backend);
    }
}
