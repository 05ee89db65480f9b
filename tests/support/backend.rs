//! Backends that run inside the test.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;

use socket2::SockRef;

use super::{PATIENCE, Port, Stream};

type Handler = Arc<dyn Fn(&TcpStream) + Send + Sync>;

/// A server with a thread for each connection, which can be killed and revived on the same port.
pub struct Backend {
    pub name: String,
    pub address: SocketAddr,
    port: Arc<Port>,
    handler: Handler,
    running: Option<(Arc<TcpListener>, JoinHandle<()>)>,
    accepted: Arc<Mutex<Vec<Weak<TcpStream>>>>,
}

/// One greeting backend for each of the space-separated names.
pub fn backends(names: &str) -> Vec<Backend> {
    names.split(' ').map(Backend::new).collect()
}

/// The value of a `backends` key.
pub fn entries<'a>(backends: impl IntoIterator<Item = &'a Backend>) -> String {
    let entries: Vec<_> = backends.into_iter().map(|backend| backend.entry("")).collect();
    format!("[{}]", entries.join(", "))
}

pub fn echo(mut stream: &TcpStream) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(length @ 1..) = stream.read(&mut buffer)
        && stream.write_all(&buffer[..length]).is_ok()
    {}
}

impl Backend {
    /// Sends its name on a line, then echoes.
    pub fn new(name: &str) -> Self {
        Self::at(name, Ipv4Addr::LOCALHOST.into(), &Arc::new(Port::new()))
    }

    /// The same, on an address and port of the caller's choice.
    pub fn at(name: &str, ip: IpAddr, port: &Arc<Port>) -> Self {
        let greeting = format!("{name}\n");
        let greet = move |mut stream: &TcpStream| {
            let _ = stream.write_all(greeting.as_bytes());
            echo(stream);
        };
        Self::start(name, ip, Arc::clone(port), Arc::new(greet))
    }

    pub fn with(name: &str, handler: impl Fn(&TcpStream) + Send + Sync + 'static) -> Self {
        Self::start(name, Ipv4Addr::LOCALHOST.into(), Arc::new(Port::new()), Arc::new(handler))
    }

    fn start(name: &str, ip: IpAddr, port: Arc<Port>, handler: Handler) -> Self {
        let address = (ip, port.number).into();
        let mut backend =
            Self { name: name.to_owned(), address, port, handler, running: None, accepted: Arc::default() };
        backend.revive();
        backend
    }

    /// Its inline table in a file. `more` is empty, or further keys after a comma.
    pub fn entry(&self, more: &str) -> String {
        format!("{{ name = {:?}, address = \"{}\"{more} }}", self.name, self.address)
    }

    pub fn open_connections(&self) -> usize {
        self.accepted.lock().unwrap().iter().filter(|stream| stream.strong_count() > 0).count()
    }

    pub fn revive(&mut self) {
        let listener = Arc::new(self.port.listen(self.address.ip(), 4096));
        let (theirs, handler, accepted) =
            (Arc::clone(&listener), Arc::clone(&self.handler), Arc::clone(&self.accepted));
        let acceptor = std::thread::spawn(move || {
            while let Ok((stream, _)) = theirs.accept() {
                let _ = stream.set_nodelay(true);
                let (stream, handler) = (Arc::new(stream), Arc::clone(&handler));
                let mut accepted = accepted.lock().unwrap();
                accepted.retain(|stream| stream.strong_count() > 0);
                accepted.push(Arc::downgrade(&stream));
                std::thread::spawn(move || handler(&stream));
            }
        });
        assert!(self.running.replace((listener, acceptor)).is_none());
    }

    /// Refuses new connections, and leaves the open ones.
    pub fn stop_accepting(&mut self) {
        if let Some((listener, acceptor)) = self.running.take() {
            SockRef::from(&*listener).shutdown(Shutdown::Both).unwrap();
            acceptor.join().unwrap();
        }
    }

    /// Refuses new connections, and resets the open ones.
    pub fn kill(&mut self) {
        self.stop_accepting();
        for stream in self.accepted.lock().unwrap().drain(..).filter_map(|stream| stream.upgrade()) {
            let _ = rustix::net::connect_unspec(&*stream);
        }
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A backend whose connections the test accepts and drives itself.
pub struct Manual {
    pub port: Port,
    listener: TcpListener,
    plugs: Vec<TcpStream>,
}

impl Manual {
    pub fn new() -> Self {
        let port = Port::new();
        let listener = port.listen(Ipv4Addr::LOCALHOST.into(), 128);
        SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
        Self { port, listener, plugs: Vec::new() }
    }

    /// One that never answers a connect, until it is unplugged: its queue is full.
    pub fn unresponsive() -> Self {
        let mut backend = Self::new();
        SockRef::from(&backend.listener).listen(0).unwrap();
        backend.plugs.push(super::connect(backend.port.address()));
        backend
    }

    pub fn unplug(&mut self) {
        SockRef::from(&self.listener).listen(128).unwrap();
        for _plug in std::mem::take(&mut self.plugs) {
            self.accept();
        }
    }

    #[track_caller]
    pub fn accept(&self) -> TcpStream {
        self.listener.accept().unwrap().0.patient()
    }
}
