//! One poll set for all of a worker's sockets, which its runtime watches as a single descriptor.
//!
//! Registering each socket with tokio instead takes a task, two aligned allocations and two more system
//! calls for each connection, and more than three times the memory.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Token};
use rustix::io::Errno;
use tokio::io::unix::AsyncFd;

const EVENTS_PER_TURN: usize = 256;
const KEY_BITS: u32 = if usize::BITS > 32 { 32 } else { 22 };
/// Keys are below this.
pub(crate) const KEYS: usize = 1 << KEY_BITS;

pub(crate) struct Poller {
    // Declared first, so that it is dropped while the descriptor is still open.
    registration: AsyncFd<RawFd>,
    poll: mio::Poll,
    events: Events,
    /// Events may be left that will raise no new edge.
    has_more: bool,
    serial: Cell<usize>,
}

/// Where a socket's events should go: like a waker, for a connection or listener with this key.
#[derive(Clone, Copy)]
pub(crate) struct Watcher<'a> {
    poller: &'a Poller,
    key: usize,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let poll = mio::Poll::new()?;
        // SAFETY: `Self` keeps the descriptor open, never replaces it, and drops the registration first.
        let registration = unsafe { AsyncFd::register_with_interest(poll.as_raw_fd(), tokio::io::Interest::READABLE) }?;
        Ok(Self {
            registration,
            poll,
            events: Events::with_capacity(EVENTS_PER_TURN),
            has_more: false,
            serial: Cell::new(0),
        })
    }

    /// Lets another thread raise an event with this key. There can be only one.
    pub(crate) fn doorbell(&self, key: usize) -> io::Result<mio::Waker> {
        mio::Waker::new(self.poll.registry(), Token(key))
    }

    /// Waits in the runtime until there may be events to fetch.
    pub(crate) fn poll_ready(&self, cx: &mut Context<'_>) -> Poll<()> {
        // Waiting fails only when the runtime is shutting down.
        if !self.has_more
            && let Ok(mut readiness) = ready!(self.registration.poll_read_ready(cx))
        {
            readiness.clear_ready();
        }
        Poll::Ready(())
    }

    /// Fetches a batch of events, blocking the thread for up to `wait`. Returns whether there were any.
    pub(crate) fn fetch(&mut self, wait: Duration) -> bool {
        let interrupted = self.poll.poll(&mut self.events, Some(wait)).is_err();
        self.has_more = interrupted || self.events.iter().count() == EVENTS_PER_TURN;
        !self.events.is_empty()
    }

    /// The last batch, each with its watcher's key.
    pub(crate) fn events(&self) -> impl Iterator<Item = (usize, &mio::event::Event)> {
        self.events.iter().map(|event| (event.token().0 % KEYS, event))
    }

    pub(crate) fn watcher(&self, key: usize) -> Watcher<'_> {
        Watcher { poller: self, key }
    }

    pub(super) fn forget(&self, socket: BorrowedFd<'_>) {
        let _ = self.poll.registry().deregister(&mut SourceFd(&socket.as_raw_fd()));
    }
}

impl Watcher<'_> {
    /// Registers a socket, or changes its `earlier` registration.
    ///
    /// Closing a socket unregisters it only if no other process holds it, and keys are reused. So each
    /// token also has a serial number, by which a socket knows its own events.
    pub(super) fn watch(
        self,
        socket: BorrowedFd<'_>,
        earlier: Option<Token>,
        interest: Interest,
    ) -> Result<Token, Errno> {
        let Poller { poll, serial, .. } = self.poller;
        let source = &mut SourceFd(&socket.as_raw_fd());
        let token =
            earlier.unwrap_or_else(|| Token(serial.replace(serial.get().wrapping_add(1)) << KEY_BITS | self.key));
        let result = match earlier {
            Some(_) => poll.registry().reregister(source, token, interest),
            None => poll.registry().register(source, token, interest),
        };
        result.map(|()| token).map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))
    }
}
