//! Connections in the states that are hard to carry, and checked streams to run over them.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::Duration;

use super::{Backend, Manual, Pattern, Proxy, Stream};

/// Both ends of a connection that is known to be relaying.
pub fn pair(proxy: &Proxy, backend: &Manual) -> (TcpStream, TcpStream) {
    let pair = (proxy.connect(), backend.accept());
    pair.0.send("!");
    pair.1.take_bytes(1);
    pair.1.send("!");
    pair.0.take_bytes(1);
    pair
}

/// Writes until every buffer on the way is full, and returns the pattern's length.
pub fn fill_up(mut sender: &TcpStream, seed: u64) -> usize {
    let (mut pattern, mut total) = (Pattern::new(seed), 0);
    sender.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    loop {
        pattern.offset = total as u64;
        match sender.write(&pattern.take(256 << 10)) {
            Ok(length) => total += length,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return total,
            Err(error) => panic!("{error}"),
        }
        assert!(total < 200 << 20, "nothing pushed back");
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Style {
    Bulk,
    Trickle,
    /// Writes flat out, and reads in fits.
    StalledReader,
    /// Finishes writing at once, and reads a trickle.
    HalfClosed,
}

impl Style {
    pub const ALL: [Self; 4] = [Self::Bulk, Self::Trickle, Self::StalledReader, Self::HalfClosed];

    /// Runs a checked stream over a connection to a [`stream_backend`] that has sent its name, until
    /// `carry_on` fails. A wrong byte panics; a broken or short stream is an error.
    pub fn exchange(self, mut stream: &TcpStream, seed: u64, carry_on: impl Fn() -> bool + Sync) -> io::Result<u64> {
        let (mut expected, mut buffer) = (Pattern::new(seed), vec![0; 128 << 10]);
        if self == Self::HalfClosed {
            stream.write_all(format!("source {seed}\n").as_bytes())?;
            stream.shutdown(Shutdown::Write)?;
            while expected.offset == 0 || carry_on() {
                stream.read_exact(&mut buffer[..100])?;
                expected.check(&buffer[..100]);
            }
            return Ok(expected.offset);
        }
        stream.write_all(b"echo\n")?;
        thread::scope(|scope| {
            let writer = scope.spawn(|| self.write(stream, seed, &carry_on));
            let mut reads = 0;
            while let length @ 1.. = stream.read(&mut buffer)? {
                expected.check(&buffer[..length]);
                reads += 1;
                if self == Self::StalledReader && reads % 16 == 1 && carry_on() {
                    thread::sleep(Duration::from_millis(300));
                }
            }
            let written = writer.join().unwrap()?;
            if written == expected.offset { Ok(written) } else { Err(ErrorKind::UnexpectedEof.into()) }
        })
    }

    fn write(self, mut stream: &TcpStream, seed: u64, carry_on: impl Fn() -> bool) -> io::Result<u64> {
        let mut pattern = Pattern::new(seed);
        while pattern.offset == 0 || carry_on() {
            stream.write_all(&pattern.take(if self == Self::Trickle { 13 } else { 256 << 10 }))?;
            thread::sleep(Duration::from_millis(5));
        }
        stream.shutdown(Shutdown::Write).map(|()| pattern.offset)
    }
}

/// The other end of [`Style::exchange`]. It stands still while `frozen` is locked for writing.
pub fn stream_backend(name: &str, frozen: Arc<RwLock<()>>) -> Backend {
    let greeting = format!("{name}\n");
    Backend::with(name, move |mut stream| {
        let thawed = || frozen.read().is_ok();
        let Some(request) =
            (thawed() && stream.write_all(greeting.as_bytes()).is_ok()).then(|| stream.line()).flatten()
        else {
            return;
        };
        if let Some(seed) = request.strip_prefix("source ") {
            let mut pattern = Pattern::new(seed.parse().unwrap());
            let _ = stream.read(&mut [0]);
            while thawed() && stream.write_all(&pattern.take(100)).is_ok() {
                thread::sleep(Duration::from_millis(5));
            }
            return;
        }
        let mut buffer = vec![0; 128 << 10];
        while let Ok(length @ 1..) = stream.read(&mut buffer)
            && thawed()
            && stream.write_all(&buffer[..length]).is_ok()
        {}
    })
}

/// Clears a flag even when the test panics, so that the threads that watch it end.
pub struct StopOnDrop<'a>(pub &'a std::sync::atomic::AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(false, std::sync::atomic::Ordering::Relaxed);
    }
}
