//! Two flows between a client and its backend, and how they end.

use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::task::Poll;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::flow::{Buffers, Fault, Flow, Held, Path};
use crate::config::Timeouts;
use crate::routing::{CloseReason, Lease};
use crate::sys::{Socket, Watcher, net, os};

/// Most connections are gone by then, and are spared the eight calls that set keepalive up.
const KEEPALIVE_DELAY: Duration = Duration::from_secs(1);
/// No event tells when a peer has acknowledged everything, so it is polled, less often as time passes.
const SALVAGE_POLL: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(1);

pub(super) struct Relay {
    pub backend: Socket,
    pub lease: Lease,
    pub up: Flow,
    pub down: Flow,
    pub failure: Option<Failure>,
    /// The side that failed had sent its FIN first, so its stream is whole.
    pub failed_after_fin: bool,
    idle: Option<Duration>,
    half_closed: Option<Duration>,
    /// Until it is switched on.
    keepalive: Option<Duration>,
    /// When bytes last moved. Kept up only while some time-out depends on it.
    active: Instant,
    /// When the alarm last rang, and the bytes that the kernel then had yet to deliver.
    checked: (Instant, u32),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Failure {
    ClientReset,
    ClientLost,
    BackendReset,
    BackendLost,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Client,
    Backend,
}

impl Relay {
    pub(super) fn new(backend: Socket, lease: Lease, up: Flow, timeouts: &Timeouts, now: Instant) -> Self {
        Self {
            backend,
            lease,
            up,
            down: Flow::default(),
            failure: None,
            failed_after_fin: false,
            idle: timeouts.idle,
            half_closed: timeouts.half_closed,
            keepalive: Some(timeouts.keepalive),
            active: now,
            checked: (now, 0),
        }
    }

    /// `Ready(Ok)` asks to be polled again once other connections have had a turn.
    #[inline]
    pub(super) fn poll(
        &mut self,
        watcher: Watcher<'_>,
        client: &Socket,
        buffers: &mut Buffers,
    ) -> Poll<Result<(), CloseReason>> {
        let before = self.progress();
        let outcome = match self.failure {
            None => match self.forward(watcher, client, buffers) {
                Ok(outcome) => outcome,
                Err((side, error)) => {
                    let failure = self.fail(side, error, client)?;
                    self.salvage(watcher, failure, client, buffers)
                }
            },
            Some(failure) => self.salvage(watcher, failure, client, buffers),
        };
        if outcome != Poll::Ready(Err(CloseReason::Done)) && self.patience().is_some() && self.progress() != before {
            self.active = Instant::now();
        }
        outcome
    }

    #[inline]
    fn forward(
        &mut self,
        watcher: Watcher<'_>,
        client: &Socket,
        buffers: &mut Buffers,
    ) -> Result<Poll<Result<(), CloseReason>>, (Side, Errno)> {
        let (up_path, down_path) = paths(client, &self.backend, &self.lease);
        let (had_ended, delivered) = ((self.up.ended, self.down.ended), (self.up.delivered, self.down.delivered));
        let up = self.up.poll(watcher, up_path, buffers).map_err(|fault| Side::Client.blame(fault))?;
        let down = self.down.poll(watcher, down_path, buffers).map_err(|fault| Side::Backend.blame(fault));
        // Closing sends the last FIN, so it needs no shutdown of its own.
        if self.up.ended && self.down.ended {
            return Ok(Poll::Ready(Err(CloseReason::Done)));
        }
        let down = down?;
        if self.up.delivered != delivered.0 {
            self.down.gather.interrupt();
        }
        if self.down.delivered != delivered.1 {
            self.up.gather.interrupt();
        }
        let flows =
            [(Side::Client, &self.up, up_path, had_ended.0), (Side::Backend, &self.down, down_path, had_ended.1)];
        for (sender, flow, path, had_ended) in flows {
            if flow.ended && !had_ended {
                net::finish_writing(path.to.as_fd()).map_err(|error| sender.blame(Fault::Receiver(error)))?;
            }
            // No read is waiting on this socket, so nothing else might notice it fail.
            if (flow.ended || flow.is_holding())
                && path.from.has_hung_up()
                && let Some(error) = path.from.take_error()
            {
                return Err((sender, error));
            }
        }
        Ok(if up.is_ready() || down.is_ready() { Poll::Ready(Ok(())) } else { Poll::Pending })
    }

    #[cold]
    fn fail(&mut self, side: Side, error: Errno, client: &Socket) -> Result<Failure, CloseReason> {
        if net::is_local_fault(error) {
            return Err(CloseReason::LocalFault);
        }
        let reset = matches!(error, Errno::CONNRESET | Errno::PIPE | Errno::NOTCONN);
        let failure = match (side, reset) {
            (Side::Client, true) => Failure::ClientReset,
            (Side::Client, false) => Failure::ClientLost,
            (Side::Backend, true) => Failure::BackendReset,
            (Side::Backend, false) => Failure::BackendLost,
        };
        let (survivor, owed, unwanted) = match side {
            Side::Client => (&self.backend, &self.up, &mut self.down),
            Side::Backend => (client, &self.down, &mut self.up),
        };
        // Linux reports a reset that follows a FIN as EPIPE. So does a splice that swallowed the first error.
        self.failed_after_fin = owed.ended || error == Errno::PIPE && !matches!(unwanted.held, Held::Piped { .. });
        unwanted.abandon();
        net::push(survivor.as_fd());
        self.active = Instant::now();
        self.checked = (self.active, 0);
        Ok(*self.failure.insert(failure))
    }

    /// Delivers what the failed side had sent before passing its reset on, which discards all that is
    /// unsent. The survivor's own bytes are thrown away, since it may not read until it can write.
    #[cold]
    fn salvage(
        &mut self,
        watcher: Watcher<'_>,
        failure: Failure,
        client: &Socket,
        buffers: &mut Buffers,
    ) -> Poll<Result<(), CloseReason>> {
        let (up_path, down_path) = paths(client, &self.backend, &self.lease);
        let (owed, unwanted, path) = match failure {
            Failure::ClientReset | Failure::ClientLost => (&mut self.up, &mut self.down, up_path),
            Failure::BackendReset | Failure::BackendLost => (&mut self.down, &mut self.up, down_path),
        };
        let over = Poll::Ready(Err(failure.into()));
        match owed.poll(watcher, path, buffers) {
            Poll::Ready(Ok(())) => return Poll::Ready(Ok(())),
            Poll::Ready(Err(Fault::Receiver(_))) => return over,
            Poll::Ready(Err(Fault::Sender(_))) => owed.ended = true,
            Poll::Pending => {}
        }
        if owed.ended {
            if self.failed_after_fin {
                let _ = net::finish_writing(path.to.as_fd());
            }
            if os::unacknowledged(path.to.as_fd()) == 0 {
                return over;
            }
        }
        if !unwanted.ended && path.to.poll_readable(watcher) == Poll::Ready(Ok(())) {
            match path.to.receive(&mut buffers.scratch) {
                Ok(length) => unwanted.ended = length == 0,
                Err(Errno::AGAIN) => path.to.clear_readable(),
                Err(_) => return over,
            }
            return Poll::Ready(Ok(()));
        }
        Poll::Pending
    }

    #[inline]
    pub(super) fn deadline(&self) -> Option<Instant> {
        let chore = match self.failure {
            Some(_) => Some(((self.checked.0 - self.active) / 8).clamp(*SALVAGE_POLL.start(), *SALVAGE_POLL.end())),
            None => self.keepalive.map(|_| KEEPALIVE_DELAY),
        };
        let chore = chore.map(|delay| self.checked.0 + delay);
        let silence = self.patience().map(|(limit, _)| self.active + limit);
        [chore, silence, self.up.gather.deadline(), self.down.gather.deadline()].into_iter().flatten().min()
    }

    pub(super) fn on_alarm(&mut self, client: &Socket, now: Instant) -> Result<(), CloseReason> {
        self.up.gather.on_alarm(client, now);
        self.down.gather.on_alarm(&self.backend, now);
        let sockets = [client.as_fd(), self.backend.as_fd()];
        if let Some(idle) = self.keepalive.take() {
            sockets.into_iter().for_each(|socket| net::keep_alive(socket, idle));
        }
        let (_, queued_before) = self.checked;
        self.checked.0 = now;
        let Some((_, reason)) = self.patience().filter(|(limit, _)| now >= self.active + *limit) else {
            return Ok(());
        };
        // A slow reader can drain the kernel's buffer for minutes without waking us. That is not silence.
        self.checked.1 = sockets.into_iter().map(os::unacknowledged).fold(0, u32::saturating_add);
        if self.checked.1 == queued_before {
            return Err(reason);
        }
        self.active = now;
        Ok(())
    }

    /// Whether closing now would hide nothing from either peer. If not, both are reset.
    pub(super) fn is_whole(&self, reason: CloseReason, client: &Socket) -> bool {
        let holding = self.up.is_holding() || self.down.is_holding();
        match (self.failure, reason) {
            (None, CloseReason::Done) => true,
            (_, CloseReason::LocalFault) => false,
            (Some(Failure::ClientReset | Failure::ClientLost), _) => self.failed_after_fin && self.up.ended,
            (Some(Failure::BackendReset | Failure::BackendLost), _) => self.failed_after_fin && self.down.ended,
            (None, CloseReason::IdleTimeout | CloseReason::HalfClosedTimeout) => !holding,
            // Cut short by an edit or a shutdown, perhaps in the middle of a stream.
            (None, _) => !holding && self.up.is_at_rest(client) && self.down.is_at_rest(&self.backend),
        }
    }

    /// How long the relay may be silent, and why it is closed after that.
    #[inline]
    fn patience(&self) -> Option<(Duration, CloseReason)> {
        if let Some(failure) = self.failure {
            return self.half_closed.or(self.idle).map(|limit| (limit, failure.into()));
        }
        let half_closed = self.half_closed.filter(|_| self.up.ended || self.down.ended);
        match (self.idle, half_closed) {
            (Some(idle), other) if other.is_none_or(|other| idle < other) => Some((idle, CloseReason::IdleTimeout)),
            _ => half_closed.map(|limit| (limit, CloseReason::HalfClosedTimeout)),
        }
    }

    #[inline]
    fn progress(&self) -> u64 {
        self.up.delivered + self.down.delivered + u64::from(self.up.ended) + u64::from(self.down.ended)
    }
}

/// The way to the backend, and the way back.
#[inline]
pub(super) fn paths<'a>(client: &'a Socket, backend: &'a Socket, lease: &'a Lease) -> (Path<'a>, Path<'a>) {
    (
        Path { from: client, to: backend, total: &lease.stats.bytes_to_backend },
        Path { from: backend, to: client, total: &lease.stats.bytes_from_backend },
    )
}

impl Side {
    /// The side at fault, in a flow that this side sends.
    fn blame(self, fault: Fault) -> (Self, Errno) {
        match (fault, self) {
            (Fault::Sender(error), sender) => (sender, error),
            (Fault::Receiver(error), Self::Client) => (Self::Backend, error),
            (Fault::Receiver(error), Self::Backend) => (Self::Client, error),
        }
    }
}

impl From<Failure> for CloseReason {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::ClientReset => Self::ClientReset,
            Failure::ClientLost => Self::ClientLost,
            Failure::BackendReset => Self::BackendReset,
            Failure::BackendLost => Self::BackendLost,
        }
    }
}
