//! A connection's life. All of its state is plain data here and none is in a future, so it can be stopped
//! between any two polls and given to another worker or process.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Instant;

use rustix::io::Errno;

use super::dial::Dial;
use super::header::{self, Endpoints, Parsed};
use super::relay::Relay;
use super::worker::Tools;
use crate::logging::throttled;
use crate::routing::{Backend, CloseReason, Route, Service, Ticket};
use crate::sys::{Socket, Watcher, net, os};

/// The most that is read from a client before it has a backend, beyond a PROXY header.
const EARLY_BYTES: usize = 4096;

pub(crate) struct Connection {
    pub(super) client: Socket,
    pub(super) ticket: Ticket,
    pub(super) opened: Instant,
    pub(super) stage: Stage,
    /// Another process may hold these sockets too, so closing them alone would tell the peers nothing.
    pub(super) shared: bool,
}

pub(super) enum Stage {
    Header { route: Arc<Route>, bytes: Vec<u8> },
    Dial(Dial),
    Relay(Relay),
}

pub(super) enum Step {
    /// A PROXY header named the client.
    Identified,
    Connected(Arc<Route>),
    /// There is more to do, after other connections have had a turn.
    Busy,
}

impl Connection {
    /// Admits a connection that was just accepted, or resets it.
    pub(super) fn admit(socket: OwnedFd, peer: SocketAddr, route: &Arc<Route>, tools: &mut Tools) -> Option<Box<Self>> {
        let (client, opened) = (Socket::new(socket), Instant::now());
        let admitted = route.admit(peer).and_then(|mut ticket| {
            if route.expects_header(peer.ip()) {
                return Ok((ticket, Stage::Header { route: Arc::clone(route), bytes: Vec::new() }));
            }
            route.admit_client(&mut ticket, opened)?;
            // Bytes in hand can travel with the handshake's last packet.
            let early = match client.receive(&mut tools.buffers.scratch[..EARLY_BYTES]) {
                Err(Errno::AGAIN) => 0,
                read => read.map_err(|_| CloseReason::ClientReset)?,
            };
            let first = Dial::opening(route, || own_endpoints(&client, peer), &tools.buffers.scratch[..early]);
            Ok((ticket, Stage::Dial(Dial::new(Arc::clone(route), first, opened))))
        });
        match admitted {
            Ok((ticket, stage)) => Some(Box::new(Self { client, ticket, opened, stage, shared: false })),
            Err(reason) => {
                net::reset_on_close(client.as_fd());
                record_end(&route.service, peer, opened, None, reason, tools);
                None
            }
        }
    }

    /// Runs until the connection must wait, reaches a step that its worker acts on, or ends.
    #[inline]
    pub(super) fn advance(&mut self, watcher: Watcher<'_>, tools: &mut Tools) -> Poll<Result<Step, CloseReason>> {
        let Self { client, ticket, stage, .. } = self;
        Poll::Ready(Ok(match stage {
            Stage::Header { route, bytes } => {
                let (declared, length) = ready!(poll_header(watcher, client, ticket.client, bytes, tools))?;
                let (peer, now) = (ticket.client, Instant::now());
                ticket.client = declared.map_or(peer, |endpoints| endpoints.source);
                route.admit_client(ticket, now)?;
                let first = Dial::opening(route, || declared.or_else(|| own_endpoints(client, peer)), &bytes[length..]);
                *stage = Stage::Dial(Dial::new(Arc::clone(route), first, now));
                Step::Identified
            }
            Stage::Dial(dial) => {
                let relay = ready!(dial.poll(watcher, client, ticket, tools))?;
                let route = Arc::clone(&dial.route);
                *stage = Stage::Relay(relay);
                Step::Connected(route)
            }
            Stage::Relay(relay) => {
                ready!(relay.poll(watcher, client, &mut tools.buffers))?;
                Step::Busy
            }
        }))
    }

    /// When `on_alarm` is next needed. Calling it sooner does no harm.
    #[inline]
    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.stage {
            Stage::Header { route, .. } => Some(self.opened + route.config.timeouts.proxy_header),
            Stage::Dial(dial) => dial.deadline(),
            Stage::Relay(relay) => relay.deadline(),
        }
    }

    pub(super) fn on_alarm(&mut self, tools: &mut Tools, now: Instant) -> Result<(), CloseReason> {
        let overdue = self.deadline().is_some_and(|deadline| now >= deadline);
        match &mut self.stage {
            Stage::Header { .. } if overdue => {
                throttled!(peer = %self.ticket.client, "a peer in accept_from sent no whole PROXY header in time");
                Err(CloseReason::ProxyHeaderTimeout)
            }
            Stage::Header { .. } => Ok(()),
            Stage::Dial(dial) => dial.on_alarm(tools, now),
            Stage::Relay(relay) => relay.on_alarm(&self.client, now),
        }
    }

    /// Peers see a clean end only where nothing went wrong and no byte was left behind.
    pub(super) fn close(&self, reason: CloseReason, tools: &Tools) {
        let relay = self.relay();
        let clean = relay.map_or(reason == CloseReason::NoProxyHeader, |relay| relay.is_whole(reason, &self.client));
        for socket in self.sockets().map(AsFd::as_fd) {
            match (clean, self.shared) {
                (true, false) => {}
                (true, true) => drop(net::finish_writing(socket)),
                (false, false) => net::reset_on_close(socket),
                (false, true) => os::disconnect(socket),
            }
        }
        record_end(&self.ticket.service, self.ticket.client, self.opened, relay, reason, tools);
    }

    pub(crate) fn service(&self) -> &Arc<Service> {
        &self.ticket.service
    }

    /// The backend that it is connected or connecting to.
    pub(super) fn backend(&self) -> Option<&Arc<Backend>> {
        match &self.stage {
            Stage::Header { .. } => None,
            Stage::Dial(dial) => dial.attempt.as_ref().map(|attempt| &*attempt.lease),
            Stage::Relay(relay) => Some(&relay.lease),
        }
    }

    pub(super) fn dialing_by(&self) -> Option<&Arc<Route>> {
        match &self.stage {
            Stage::Dial(dial) => Some(&dial.route),
            _ => None,
        }
    }

    pub(super) fn relay(&self) -> Option<&Relay> {
        match &self.stage {
            Stage::Relay(relay) => Some(relay),
            _ => None,
        }
    }

    /// The client's socket, then the backend's if there is one.
    pub(super) fn sockets(&self) -> impl Iterator<Item = &Socket> {
        let backend = match &self.stage {
            Stage::Header { .. } => None,
            Stage::Dial(dial) => dial.attempt.as_ref().and_then(|attempt| attempt.socket.as_ref()),
            Stage::Relay(relay) => Some(&relay.backend),
        };
        std::iter::once(&self.client).chain(backend)
    }
}

/// Reads into `bytes` until they start with a whole header. Gives what it declares, and its length.
fn poll_header(
    watcher: Watcher<'_>,
    client: &Socket,
    peer: SocketAddr,
    bytes: &mut Vec<u8>,
    tools: &mut Tools,
) -> Poll<Result<(Option<Endpoints>, usize), CloseReason>> {
    loop {
        ready!(client.poll_readable(watcher)).map_err(|_| CloseReason::LocalFault)?;
        let scratch = &mut tools.buffers.scratch[..EARLY_BYTES];
        let parsed = match client.receive(scratch) {
            Err(Errno::AGAIN) => {
                client.clear_readable();
                continue;
            }
            Ok(0) | Err(_) if bytes.is_empty() => {
                return Poll::Ready(Err(CloseReason::NoProxyHeader));
            }
            Ok(0) | Err(_) => Parsed::Invalid,
            Ok(length) => {
                bytes.extend_from_slice(&scratch[..length]);
                header::parse(bytes)
            }
        };
        match parsed {
            Parsed::Incomplete => {}
            Parsed::Header { endpoints, length } => return Poll::Ready(Ok((endpoints, length))),
            Parsed::Invalid => {
                throttled!(%peer, "a peer in accept_from did not start with a valid PROXY header");
                return Poll::Ready(Err(CloseReason::BadProxyHeader));
            }
        }
    }
}

fn own_endpoints(client: &Socket, peer: SocketAddr) -> Option<Endpoints> {
    Some(Endpoints { source: peer, destination: net::local_address(client).ok()? })
}

fn record_end(
    service: &Service,
    client: SocketAddr,
    opened: Instant,
    relay: Option<&Relay>,
    reason: CloseReason,
    tools: &Tools,
) {
    relay.map_or(&service.stats.closed, |relay| &relay.lease.stats.closed).of(reason).add(1);
    if tools.snapshot.log_connections {
        tracing::info!(
            service = service.name.load().as_str(),
            %client,
            backend = relay.map(|relay| relay.lease.name.as_str()),
            bytes_to_backend = relay.map_or(0, |relay| relay.up.delivered),
            bytes_from_backend = relay.map_or(0, |relay| relay.down.delivered),
            duration_ms = opened.elapsed().as_millis() as u64,
            reason = reason.as_str(),
            "connection closed"
        );
    }
}
