//! A non-blocking socket that joins a runtime when first waited on, and can leave it again.

use std::cell::OnceCell;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use tokio::io::Interest;
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};

use super::os;

pub(crate) type Readiness<'a> = AsyncFdReadyGuard<'a, RawFd>;

pub(crate) struct Socket<F: AsFd = OwnedFd> {
    // Declared first, so that it is dropped while the descriptor is still open.
    registration: OnceCell<AsyncFd<RawFd>>,
    descriptor: F,
}

impl<F: AsFd> Socket<F> {
    pub(crate) fn new(descriptor: F) -> Self {
        Self {
            registration: OnceCell::new(),
            descriptor,
        }
    }

    /// Joins the current runtime. Nothing is read or written.
    #[inline]
    pub(crate) fn register(&self) -> Result<&AsyncFd<RawFd>, Errno> {
        match self.registration.get() {
            Some(registration) => Ok(registration),
            None => self.register_first(),
        }
    }

    #[inline(never)]
    fn register_first(&self) -> Result<&AsyncFd<RawFd>, Errno> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        let interest = os::URGENT.map_or(interest, |urgent| interest | urgent);
        // SAFETY: `self` keeps the descriptor open, never replaces it, and drops the registration first.
        let registration =
            unsafe { AsyncFd::register_with_interest(self.as_fd().as_raw_fd(), interest) };
        let registration = registration.map_err(|error| errno(&error.into()))?;
        Ok(self.registration.get_or_init(|| registration))
    }

    /// Leaves the runtime, so that another may take the socket.
    pub(crate) fn deregister(&mut self) {
        self.registration.take();
    }

    #[inline]
    pub(crate) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<Result<Readiness<'_>, Errno>> {
        self.register()?
            .poll_read_ready(cx)
            .map_err(|error| errno(&error))
    }

    #[inline]
    pub(crate) fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<Result<Readiness<'_>, Errno>> {
        self.register()?
            .poll_write_ready(cx)
            .map_err(|error| errno(&error))
    }

    /// Waits for the connection to fail, without reading. It uses up write readiness.
    pub(crate) fn poll_failure(&self, cx: &mut Context<'_>) -> Poll<Errno> {
        loop {
            match ready!(self.poll_writable(cx)) {
                Ok(mut readiness) if !readiness.ready().is_write_closed() => {
                    readiness.clear_ready()
                }
                // With no error, both sides have sent FIN and nothing can fail any more.
                Ok(_) => return self.take_error().map_or(Poll::Pending, Poll::Ready),
                Err(error) => return Poll::Ready(error),
            }
        }
    }

    /// Whether a read may stop before the end of what has arrived: at an urgent byte, or at a FIN.
    /// Neither raises a second readiness edge.
    #[inline]
    pub(crate) fn may_stop_short(&self) -> bool {
        match (os::URGENT, self.registration.get()) {
            // Tokio counts a closed read half as priority readiness too.
            (Some(urgent), Some(registration)) => registration.try_io(urgent, |_| Ok(())).is_ok(),
            _ => true,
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
}

impl<F: AsFd> AsFd for Socket<F> {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

fn errno(error: &std::io::Error) -> Errno {
    Errno::from_io_error(error).unwrap_or(Errno::IO)
}
