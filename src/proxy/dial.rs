//! Reaching a backend for a client, going on to the next while none of its bytes have been sent.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::HealthReport;
use super::flow::Flow;
use super::header::{self, Endpoints};
use super::relay::{Relay, paths};
use super::worker::Tools;
use crate::config::Mode;
use crate::logging::throttled;
use crate::routing::{Backend, Change, CloseReason, Lease, Route, Ticket};
use crate::sys::{Socket, Watcher, net};

const MAX_BACKENDS_TRIED: usize = 16;
/// No attempt starts once this many `connect` time-outs have passed.
const MAX_TIMEOUTS: u32 = 3;
const LOCAL_FAULT_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Dial {
    pub route: Arc<Route>,
    /// The outgoing PROXY header and what the client has sent so far.
    pub first: Flow,
    pub tried: Vec<Arc<Backend>>,
    pub attempt: Option<Attempt>,
    began: Instant,
}

pub(super) struct Attempt {
    pub lease: Lease,
    /// None while a local shortage is waited out.
    pub socket: Option<Socket>,
    addresses: Arc<[SocketAddr]>,
    current: usize,
    began: Instant,
    /// A local fault that kept one of the addresses from being tried.
    shortage: Option<Errno>,
    paused_until: Option<Instant>,
}

impl Dial {
    pub(super) fn new(route: Arc<Route>, first: Flow, now: Instant) -> Self {
        Self { route, first, tried: Vec::new(), attempt: None, began: now }
    }

    /// What a backend is sent first: a PROXY header if it wants one, then the client's `early` bytes.
    pub(super) fn opening(route: &Route, endpoints: impl FnOnce() -> Option<Endpoints>, early: &[u8]) -> Flow {
        let send = route.config.proxy_protocol.send;
        let mut bytes = send.map(|version| header::encode(version, endpoints())).unwrap_or_default();
        let preamble = bytes.len() as u8;
        bytes.reserve_exact(early.len());
        bytes.extend_from_slice(early);
        Flow::holding(bytes, preamble)
    }

    pub(super) fn poll(
        &mut self,
        watcher: Watcher<'_>,
        client: &Socket,
        ticket: &mut Ticket,
        tools: &mut Tools,
    ) -> Poll<Result<Relay, CloseReason>> {
        loop {
            let mut attempt = match self.attempt.take() {
                Some(attempt) => attempt,
                None => self.choose(ticket)?,
            };
            let outcome = self.poll_attempt(watcher, &mut attempt, client, tools);
            match outcome {
                Poll::Ready(Ok(socket)) => {
                    return Poll::Ready(Ok(self.finish(attempt, socket, ticket, tools)));
                }
                Poll::Ready(Err(error)) => self.recover(attempt, error, tools)?,
                Poll::Pending => {
                    self.attempt = Some(attempt);
                    return Poll::Pending;
                }
            }
        }
    }

    fn choose(&self, ticket: &mut Ticket) -> Result<Attempt, CloseReason> {
        let now = Instant::now();
        if let Some((member, lease)) = self.route.choose(ticket, &self.tried, now) {
            return Ok(Attempt::new(lease, Arc::clone(&member.addresses), None, now));
        }
        if !self.tried.is_empty() {
            return Err(CloseReason::ConnectFailed);
        }
        throttled!(service = self.route.config.name, client = %ticket.client.ip(), "no backend is available for this client");
        Err(CloseReason::NoBackend)
    }

    fn poll_attempt(
        &mut self,
        watcher: Watcher<'_>,
        attempt: &mut Attempt,
        client: &Socket,
        tools: &mut Tools,
    ) -> Poll<Result<Socket, Errno>> {
        if attempt.paused_until.is_some() {
            return Poll::Pending;
        }
        let socket = match attempt.socket.take() {
            Some(socket) => socket,
            None => {
                let socket = self.open(attempt.addresses[attempt.current], tools)?;
                // On the same machine the handshake is over already, and a write that works proves it.
                // In `evict` mode no byte may go before the client's other connections are closed.
                if self.first.is_holding() && self.route.config.affinity.mode != Mode::Evict {
                    let (path, _) = paths(client, &socket, &attempt.lease);
                    match self.first.write_once(path, &mut tools.buffers.pipes) {
                        Ok(()) => return Poll::Ready(Ok(socket)),
                        Err(Errno::AGAIN) => {}
                        Err(_) if net::has_unread(socket.as_fd()) => {
                            return Poll::Ready(Ok(socket));
                        }
                        Err(error) => return Poll::Ready(Err(error)),
                    }
                }
                socket
            }
        };
        let connected = poll_connected(watcher, &socket)?;
        if connected.is_ready() {
            return Poll::Ready(Ok(socket));
        }
        attempt.socket = Some(socket);
        Poll::Pending
    }

    /// Connects from each source address in turn, until one has a port to spare.
    fn open(&self, to: SocketAddr, tools: &mut Tools) -> Result<Socket, Errno> {
        let connect = |from| net::connect(to, from, self.first.is_holding()).map(Socket::new);
        let sources = self.route.config.source_addresses.iter().filter(|from| from.is_ipv4() == to.is_ipv4());
        let count = sources.clone().count();
        if count == 0 {
            return connect(None);
        }
        tools.next_source = tools.next_source.wrapping_add(1);
        let mut results = sources.cycle().skip(tools.next_source % count).take(count).map(|&from| connect(Some(from)));
        results.find(|result| !matches!(result, Err(Errno::ADDRNOTAVAIL))).unwrap_or(Err(Errno::ADDRNOTAVAIL))
    }

    fn finish(&mut self, attempt: Attempt, socket: Socket, ticket: &mut Ticket, tools: &Tools) -> Relay {
        let (now, config) = (Instant::now(), &self.route.config);
        attempt.lease.stats.record_connect(now - attempt.began);
        self.report(&attempt.lease, attempt.lease.connected(config, now), tools);
        self.route.settle(ticket, &attempt.lease);
        Relay::new(socket, attempt.lease, std::mem::take(&mut self.first), &config.timeouts, now)
    }

    /// Decides what follows a failed attempt: another address, a pause, another backend, or the end.
    #[cold]
    fn recover(&mut self, mut attempt: Attempt, error: Errno, tools: &mut Tools) -> Result<(), CloseReason> {
        let (now, config) = (Instant::now(), &self.route.config);
        let in_time = now < self.began + config.timeouts.connect * MAX_TIMEOUTS;
        let address = attempt.addresses[attempt.current];
        attempt.socket = None;
        attempt.shortage = attempt.shortage.or(net::is_local_fault(error).then_some(error));
        if attempt.current + 1 < attempt.addresses.len() && in_time {
            self.attempt = Some(Attempt { current: attempt.current + 1, began: now, ..attempt });
            return Ok(());
        }
        if let Some(error) = attempt.shortage.take() {
            throttled!(service = config.name, %error, "cannot connect for lack of local descriptors, ports or memory");
            tools.buffers.pipes.clear();
            // Another backend would fare no better, and the client would be away from its state.
            self.attempt = Some(Attempt { current: 0, paused_until: Some(now + LOCAL_FAULT_PAUSE), ..attempt });
            return if now < self.began + config.timeouts.connect { Ok(()) } else { Err(CloseReason::LocalFault) };
        }
        let backend = &*attempt.lease;
        throttled!(service = config.name, backend = backend.name, %address, %error, "connect failed");
        backend.stats.connect_failures.add(1);
        let cause = format!("connect to {address}: {error}");
        self.report(backend, backend.health(|health| health.connect_failed(cause, &config.health, now)), tools);
        self.tried.push(Arc::clone(backend));
        if in_time && self.tried.len() < MAX_BACKENDS_TRIED { Ok(()) } else { Err(CloseReason::ConnectFailed) }
    }

    fn report(&self, backend: &Arc<Backend>, change: Option<Change>, tools: &Tools) {
        if let Some(change) = change {
            let service = Arc::clone(&self.route.service);
            let _ = tools.reports.send(HealthReport { service, backend: Arc::clone(backend), change });
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let attempt = self.attempt.as_ref()?;
        Some(attempt.paused_until.unwrap_or(attempt.began + self.route.config.timeouts.connect))
    }

    pub(super) fn on_alarm(&mut self, tools: &mut Tools, now: Instant) -> Result<(), CloseReason> {
        let due = self.deadline().is_some_and(|deadline| now >= deadline);
        match self.attempt.take_if(|_| due) {
            Some(attempt) if attempt.paused_until.is_some() => {
                self.attempt = Some(Attempt { paused_until: None, began: now, ..attempt });
            }
            // After a stall of our own, the connect may have ended unseen.
            Some(attempt) if attempt.socket.as_ref().is_some_and(|socket| rustix::net::getpeername(socket).is_ok()) => {
                self.attempt = Some(Attempt { began: now, ..attempt });
            }
            Some(attempt) => self.recover(attempt, Errno::TIMEDOUT, tools)?,
            None => {}
        }
        Ok(())
    }
}

impl Attempt {
    /// `addresses` must not be empty.
    pub(super) fn new(lease: Lease, addresses: Arc<[SocketAddr]>, socket: Option<Socket>, now: Instant) -> Self {
        Self { lease, socket, addresses, current: 0, began: now, shortage: None, paused_until: None }
    }

    /// The address being tried, and those after it.
    pub(super) fn remaining(&self) -> &[SocketAddr] {
        &self.addresses[self.current..]
    }
}

fn poll_connected(watcher: Watcher<'_>, socket: &Socket) -> Poll<Result<(), Errno>> {
    ready!(socket.poll_writable(watcher))?;
    // A backend that spoke and then reset did accept, and its words are the client's.
    if !socket.has_hung_up() || net::has_unread(socket.as_fd()) {
        return Poll::Ready(Ok(()));
    }
    Poll::Ready(Err(socket.take_error().unwrap_or(Errno::CONNRESET)))
}
