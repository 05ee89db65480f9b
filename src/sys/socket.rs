//! A non-blocking socket, with what its edge-triggered events have said so far.

use std::cell::Cell;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::task::Poll;

use mio::event::Event;
use mio::{Interest, Token};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};

use super::{Poller, Watcher, os};

const READABLE: u8 = 1;
const WRITABLE: u8 = 1 << 1;
const MUTED: u8 = 1 << 6;
// The rest are never cleared.
const READ_CLOSED: u8 = 1 << 2;
/// Reset, or finished both ways.
const HUNG_UP: u8 = 1 << 3;
const URGENT: u8 = 1 << 4;
const WATCHES_WRITES: u8 = 1 << 5;

pub(crate) struct Socket<F: AsFd = OwnedFd> {
    descriptor: F,
    token: Cell<Option<Token>>,
    state: Cell<u8>,
}

/// What a read that did not fill its buffer says about the rest. Neither a FIN nor the bytes behind an
/// urgent one raise a second edge.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum AfterShortRead {
    Nothing,
    Fin,
    Unknown,
}

impl<F: AsFd> Socket<F> {
    pub(crate) fn new(descriptor: F) -> Self {
        Self { descriptor, token: Cell::new(None), state: Cell::new(0) }
    }

    /// Has its events sent to `watcher`, if they are not yet. Nothing is read or written.
    #[inline]
    pub(crate) fn register(&self, watcher: Watcher<'_>) -> Result<(), Errno> {
        match self.token.get() {
            Some(_) => Ok(()),
            None => self.watch(watcher, Interest::READABLE),
        }
    }

    fn watch(&self, watcher: Watcher<'_>, interest: Interest) -> Result<(), Errno> {
        let interest = os::URGENT.map_or(interest, |urgent| interest | urgent);
        self.token.set(Some(watcher.watch(self.as_fd(), self.token.get(), interest)?));
        Ok(())
    }

    /// Needed only if the socket stays open: closing it does the same.
    pub(crate) fn deregister(&self, poller: &Poller) {
        poller.forget(self.as_fd());
        self.token.set(None);
        self.state.set(0);
    }

    /// Takes note of an event, if it is this socket's.
    #[inline]
    pub(crate) fn notice(&self, event: &Event) {
        if self.token.get() == Some(event.token()) {
            let when = |holds, flags| if holds { flags } else { 0 };
            self.set(
                when(event.is_readable(), READABLE)
                    | when(event.is_writable(), WRITABLE)
                    | when(event.is_priority(), URGENT)
                    | when(event.is_read_closed(), READABLE | READ_CLOSED)
                    | when(event.is_write_closed() || event.is_error(), READABLE | WRITABLE | HUNG_UP),
            );
        }
    }

    #[inline]
    pub(crate) fn poll_readable(&self, watcher: Watcher<'_>) -> Poll<Result<(), Errno>> {
        if self.has(READABLE) {
            return Poll::Ready(Ok(()));
        }
        if self.has(MUTED) {
            // This reports whatever has arrived meanwhile.
            self.watch(watcher, Interest::READABLE | Interest::WRITABLE)?;
            self.state.set(self.state.get() & !MUTED);
        }
        self.register(watcher)?;
        Poll::Pending
    }

    /// Stops each arriving packet from raising an event, until the socket is next found empty.
    pub(crate) fn mute(&self, watcher: Watcher<'_>) -> Result<(), Errno> {
        if !self.has(MUTED) {
            self.watch(watcher, Interest::WRITABLE)?;
            self.set(MUTED | WATCHES_WRITES);
        }
        Ok(())
    }

    /// Most sockets never have to wait for room, and are spared the event that says they have it.
    pub(crate) fn poll_writable(&self, watcher: Watcher<'_>) -> Poll<Result<(), Errno>> {
        if !self.has(WATCHES_WRITES) {
            self.watch(watcher, Interest::READABLE | Interest::WRITABLE)?;
            self.set(WATCHES_WRITES);
        }
        if self.has(WRITABLE) { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    #[inline]
    pub(crate) fn clear_readable(&self) {
        self.state.set(self.state.get() & !READABLE);
    }

    pub(crate) fn clear_writable(&self) {
        self.state.set(self.state.get() & !WRITABLE);
    }

    pub(crate) fn assume_readable(&self) {
        self.set(READABLE);
    }

    #[inline]
    pub(crate) fn has_hung_up(&self) -> bool {
        self.has(HUNG_UP)
    }

    #[inline]
    pub(crate) fn after_short_read(&self) -> AfterShortRead {
        if os::URGENT.is_none() || self.has(URGENT | HUNG_UP) {
            AfterShortRead::Unknown
        } else if self.has(READ_CLOSED) {
            AfterShortRead::Fin
        } else {
            AfterShortRead::Nothing
        }
    }

    #[inline]
    pub(crate) fn receive(&self, buffer: &mut [u8]) -> Result<usize, Errno> {
        rustix::net::recv(self, buffer, RecvFlags::empty()).map(|(length, _)| length)
    }

    #[inline]
    pub(crate) fn send(&self, bytes: &[u8], flags: SendFlags) -> Result<usize, Errno> {
        rustix::net::send(self, bytes, flags)
    }

    pub(crate) fn take_error(&self) -> Option<Errno> {
        rustix::net::sockopt::socket_error(self).flatten().err()
    }

    #[inline]
    fn has(&self, any_of: u8) -> bool {
        self.state.get() & any_of != 0
    }

    #[inline]
    fn set(&self, flags: u8) {
        self.state.set(self.state.get() | flags);
    }
}

impl<F: AsFd> AsFd for Socket<F> {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
