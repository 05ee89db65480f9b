//! One direction of a relay. It owns memory only while its receiver is slower than its sender.

use std::os::fd::AsFd;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::SendFlags;

use super::gather::Gather;
use super::pipes::{PIPE_BYTES, Pipe, Pool};
use crate::routing::Counter;
use crate::sys::{AfterShortRead, Socket, Watcher, net, os};

const SCRATCH_BYTES: usize = 64 << 10;
/// Below this, copying a chunk is cheaper than splicing it.
const BULKY_BYTES: usize = 32 << 10;
/// A stream lets the others run after a pipe's worth or, while the worker also has small messages to
/// pass on, after this much.
const SHORT_TURN_BYTES: usize = 64 << 10;
const SHORT_TURNS_FOR: Duration = Duration::from_millis(100);

/// What all of a worker's streams share.
pub(super) struct Buffers {
    pub scratch: Box<[u8]>,
    pub pipes: Pool,
    saw_small_read: bool,
    short_turns_until: Option<Instant>,
}

impl Buffers {
    pub(super) fn new(pipes: Pool) -> Self {
        Self { scratch: vec![0; SCRATCH_BYTES].into(), pipes, saw_small_read: false, short_turns_until: None }
    }

    pub(super) fn end_round(&mut self, now: Instant) {
        self.short_turns_until = match std::mem::take(&mut self.saw_small_read) {
            true => Some(now + SHORT_TURNS_FOR),
            false => self.short_turns_until.filter(|&until| now < until),
        };
    }

    fn turn_bytes(&self) -> usize {
        self.short_turns_until.map_or(PIPE_BYTES, |_| SHORT_TURN_BYTES)
    }
}

#[derive(Default)]
pub(super) struct Flow {
    pub held: Held,
    pub delivered: u64,
    /// How many of the held bytes are a PROXY header, which is not counted as traffic.
    pub preamble: u8,
    /// The sender has finished, and nothing is held.
    pub ended: bool,
    bulky: bool,
    pub gather: Gather,
}

/// Bytes read but not yet written. No more are read until they are gone, which is the back-pressure.
#[derive(Default)]
pub(super) enum Held {
    #[default]
    Nothing,
    Bytes {
        bytes: Box<[u8]>,
        sent: usize,
    },
    Piped {
        pipe: Pipe,
        length: usize,
    },
}

pub(super) enum Fault {
    Sender(Errno),
    Receiver(Errno),
}

/// The two ends of a flow, and the backend's count of its bytes.
#[derive(Clone, Copy)]
pub(super) struct Path<'a> {
    pub from: &'a Socket,
    pub to: &'a Socket,
    pub total: &'a Counter,
}

enum Read {
    Drained,
    Moved(usize),
    /// The socket is empty or nearly so, and asking again now would be a wasted call.
    MovedAll(usize),
}

impl Flow {
    pub(super) fn holding(bytes: Vec<u8>, preamble: u8) -> Self {
        let held = if bytes.is_empty() { Held::Nothing } else { Held::Bytes { bytes: bytes.into(), sent: 0 } };
        Self { held, preamble, ..Self::default() }
    }

    #[inline]
    pub(super) fn is_holding(&self) -> bool {
        !matches!(self.held, Held::Nothing)
    }

    /// Whether the sender seems to be between messages.
    pub(super) fn is_at_rest(&self, from: &Socket) -> bool {
        self.ended || !self.bulky && !net::has_unread(from.as_fd())
    }

    /// Moves bytes until it must wait or the sender ends. `Ready(Ok)` means that it used up its turn.
    #[inline]
    pub(super) fn poll(
        &mut self,
        watcher: Watcher<'_>,
        path: Path<'_>,
        buffers: &mut Buffers,
    ) -> Poll<Result<(), Fault>> {
        let mut moved = 0;
        while moved < buffers.turn_bytes() {
            while self.is_holding() {
                if path.to.poll_writable(watcher).map_err(Fault::Receiver)?.is_pending() {
                    if self.bulky {
                        path.from.mute(watcher).map_err(Fault::Sender)?;
                    }
                    return Poll::Pending;
                }
                if !self.write_held(path, &mut buffers.pipes).map_err(Fault::Receiver)? {
                    path.to.clear_writable();
                }
            }
            if self.ended {
                return Poll::Pending;
            }
            ready!(path.from.poll_readable(watcher)).map_err(Fault::Sender)?;
            let was_bulky = self.bulky;
            let spliced = if was_bulky { self.splice(path, buffers.turn_bytes(), &mut buffers.pipes)? } else { None };
            let read = match spliced {
                Some(read) => read,
                None => self.copy(path, &mut buffers.scratch)?,
            };
            if !matches!(read, Read::Moved(_)) {
                path.from.clear_readable();
            }
            if let Read::Moved(length) | Read::MovedAll(length) = read {
                moved += length;
                // The odd short read of a bulk stream is not a message.
                buffers.saw_small_read |= !was_bulky && !self.bulky;
            }
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn copy(&mut self, path: Path<'_>, scratch: &mut [u8]) -> Result<Read, Fault> {
        let length = match path.from.receive(scratch) {
            Ok(0) => {
                self.ended = true;
                return Ok(Read::Drained);
            }
            Ok(length) => length,
            Err(Errno::AGAIN) => return Ok(Read::Drained),
            Err(error) => return Err(Fault::Sender(error)),
        };
        let next = if length < scratch.len() { path.from.after_short_read() } else { AfterShortRead::Unknown };
        self.bulky = length >= BULKY_BYTES;
        self.gather.interrupt();
        let flags = if next == AfterShortRead::Fin { os::MORE } else { SendFlags::empty() };
        let sent = match path.to.send(&scratch[..length], flags) {
            Err(Errno::AGAIN) => 0,
            sent => sent.map_err(Fault::Receiver)?,
        };
        self.count(sent, path);
        if sent < length {
            self.held = Held::Bytes { bytes: scratch[sent..length].into(), sent: 0 };
        }
        self.ended = next == AfterShortRead::Fin && sent == length;
        Ok(if next == AfterShortRead::Nothing { Read::MovedAll(length) } else { Read::Moved(length) })
    }

    /// `None` leaves this read to `copy`.
    fn splice(&mut self, path: Path<'_>, most: usize, pipes: &mut Pool) -> Result<Option<Read>, Fault> {
        let Some(pipe) = pipes.take() else {
            return Ok(None);
        };
        let error = match os::splice(path.from.as_fd(), pipe.write.as_fd(), most) {
            Ok(0) => None,
            Ok(length) => {
                self.bulky = length >= BULKY_BYTES / 4 || self.gather.deadline().is_some();

                self.held = Held::Piped { pipe, length };
                self.write_held(path, pipes).map_err(Fault::Receiver)?;
                // Short or not, the socket may have more: a pipe fills by pieces, not by bytes.
                let waits = self.gather.after_read(length, path.from, Instant::now());
                return Ok(Some(if waits { Read::MovedAll(length) } else { Read::Moved(length) }));
            }
            Err(error) => Some(error),
        };
        pipes.give_back(pipe);
        match error {
            // The pipe was empty, so it is the socket that has nothing.
            Some(Errno::AGAIN) if path.from.after_short_read() == AfterShortRead::Nothing => Ok(Some(Read::Drained)),
            // At an urgent byte, splice reports the end or no data. Only a plain read gets past it.
            None | Some(Errno::AGAIN) => Ok(None),
            Some(Errno::NOSYS | Errno::INVAL | Errno::PERM | Errno::NOMEM) => {
                pipes.rest();
                Ok(None)
            }
            Some(error) => Err(Fault::Sender(error)),
        }
    }

    /// Writes until nothing is held, which it reports, or until the receiver has no room.
    fn write_held(&mut self, path: Path<'_>, pipes: &mut Pool) -> Result<bool, Errno> {
        while self.is_holding() {
            match self.write_once(path, pipes) {
                Err(Errno::AGAIN) => return Ok(false),
                written => written?,
            }
        }
        Ok(true)
    }

    /// Writes at least one of the held bytes.
    pub(super) fn write_once(&mut self, path: Path<'_>, pipes: &mut Pool) -> Result<(), Errno> {
        let (written, left) = match &mut self.held {
            Held::Nothing => return Ok(()),
            Held::Bytes { bytes, sent } => {
                let written = path.to.send(&bytes[*sent..], SendFlags::empty())?;
                *sent += written;
                (written, bytes.len() - *sent)
            }
            Held::Piped { pipe, length } => {
                let written = os::splice(pipe.read.as_fd(), path.to.as_fd(), *length)?;
                *length -= written;
                (written, *length)
            }
        };
        let header = written.min(self.preamble.into());
        self.preamble -= header as u8;
        self.count(written - header, path);
        if left == 0
            && let Held::Piped { pipe, .. } = std::mem::take(&mut self.held)
        {
            pipes.give_back(pipe);
        }
        if written == 0 { Err(Errno::IO) } else { Ok(()) }
    }

    /// Ends a flow whose receiver is gone. A pipe with bytes in it is closed, not pooled.
    pub(super) fn abandon(&mut self) {
        self.held = Held::Nothing;
    }

    #[inline]
    fn count(&mut self, length: usize, path: Path<'_>) {
        self.delivered += length as u64;
        path.total.add(length as u64);
    }
}
