//! Ports and client sockets, all on loopback.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};

use super::PATIENCE;

/// A port that the kernel picked and will give to nobody else. Until a server listens on it, with
/// SO_REUSEADDR, connects are refused. It displays as `127.0.0.1:PORT`.
pub struct Port {
    pub number: u16,
    _claim: Socket,
}

impl Port {
    pub fn new() -> Self {
        let claim =
            bound((Ipv6Addr::UNSPECIFIED, 0).into()).or_else(|_| bound((Ipv4Addr::UNSPECIFIED, 0).into())).unwrap();
        Self { number: claim.local_addr().unwrap().as_socket().unwrap().port(), _claim: claim }
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }

    pub fn listen(&self, ip: IpAddr, backlog: i32) -> TcpListener {
        let socket = bound((ip, self.number).into()).unwrap();
        socket.listen(backlog).unwrap();
        socket.into()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address().fmt(f)
    }
}

fn bound(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// The loopback address of the nth client.
pub fn client(nth: usize) -> IpAddr {
    Ipv4Addr::from_bits(0x7f01_0001 + nth as u32).into()
}

#[track_caller]
pub fn connect(to: SocketAddr) -> TcpStream {
    TcpStream::connect(to).unwrap().patient()
}

/// Fails if nothing listens, or if the proxy's reset comes before `connect` returns.
pub fn connect_from(from: IpAddr, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
    socket.bind(&SocketAddr::new(from, 0).into())?;
    socket.connect_timeout(&to.into(), PATIENCE)?;
    Ok(TcpStream::from(socket).patient())
}

pub trait Stream: Sized {
    /// With time-outs, so that a fault fails the test and does not hang it.
    fn patient(self) -> Self;
    /// One line without its end, reading no further. `None` if the connection ends first.
    fn line(&self) -> Option<String>;
    fn send(&self, bytes: impl AsRef<[u8]>);
    fn take_bytes(&self, count: usize) -> Vec<u8>;
    /// All that is left to read, and the error that ended it unless that was a clean end.
    fn rest(&self) -> (Vec<u8>, Option<ErrorKind>);
    /// Whether a line sent to an echoing backend comes back.
    fn echoes(&self) -> bool;
    fn finish(&self);
    fn reset(self);
}

impl Stream for TcpStream {
    fn patient(self) -> Self {
        self.set_read_timeout(Some(PATIENCE)).unwrap();
        self.set_write_timeout(Some(PATIENCE)).unwrap();
        self.set_nodelay(true).unwrap();
        self
    }

    #[track_caller]
    fn line(&self) -> Option<String> {
        let (mut line, mut byte) = (Vec::new(), [0]);
        loop {
            match { self }.read_exact(&mut byte) {
                Ok(()) if byte == *b"\n" => {
                    return Some(String::from_utf8_lossy(&line).trim_end().to_owned());
                }
                Ok(()) => line.extend(byte),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    panic!("no line came: {line:?}")
                }
                Err(_) => return None,
            }
        }
    }

    #[track_caller]
    fn send(&self, bytes: impl AsRef<[u8]>) {
        { self }.write_all(bytes.as_ref()).unwrap();
    }

    #[track_caller]
    fn take_bytes(&self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        { self }.read_exact(&mut bytes).unwrap();
        bytes
    }

    #[track_caller]
    fn rest(&self) -> (Vec<u8>, Option<ErrorKind>) {
        let mut bytes = Vec::new();
        let error = { self }.read_to_end(&mut bytes).err().map(|error| error.kind());
        assert_ne!(error, Some(ErrorKind::WouldBlock), "still open after {} bytes", bytes.len());
        (bytes, error)
    }

    #[track_caller]
    fn echoes(&self) -> bool {
        { self }.write_all(b"ping\n").is_ok() && self.line().is_some_and(|line| line == "ping")
    }

    #[track_caller]
    fn finish(&self) {
        self.shutdown(std::net::Shutdown::Write).unwrap();
    }

    fn reset(self) {
        SockRef::from(&self).set_linger(Some(Duration::ZERO)).unwrap();
        // A child that another test is starting may hold the socket for a moment, and delay a plain close.
        let _ = rustix::net::connect_unspec(&self);
    }
}
