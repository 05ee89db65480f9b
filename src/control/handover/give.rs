//! The old process's side. Until the new one confirms, any failure leaves this one serving as before.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::format::{
    Age, BackendOffer, BackendState, KeptClient, Message, Offer, Role, ServiceOffer, ServiceState, State, VERSION,
};
use super::wire::Wire;
use super::{ADMIN_WAIT, Request};
use crate::control::board::Board;
use crate::control::dns::Answers;
use crate::control::listeners::Sockets;
use crate::control::registry::{Entry, Registry};
use crate::proxy::Pause;
use crate::proxy::transfer::{MAX_DESCRIPTORS, Packer};
use crate::routing::{Counters, HealthRecord, IdleClient, Service};
use crate::sys::descriptors::MAX_PER_MESSAGE;

/// For the new process to build its rings, while this one still serves.
const PREPARE_TIMEOUT: Duration = Duration::from_secs(15);
/// For each step while traffic is stopped.
const PAUSED_TIMEOUT: Duration = Duration::from_secs(1);
const KEPT_PER_MESSAGE: usize = 8192;

pub(super) struct Estate {
    pub registry: Registry,
    pub sockets: Sockets,
    pub answers: Answers,
    pub board: Arc<Board>,
}

impl Estate {
    /// Returns how many connections moved. The workers then stay stopped for good.
    pub(super) fn give(self, Request { mut wire, hello }: Request) -> Result<usize> {
        if !hello.versions.contains(&VERSION) {
            let theirs = &hello.versions[..hello.versions.len().min(16)];
            return Err(wire
                .refuse(format!("the running process speaks handover version {VERSION}, and the new one {theirs:?}")));
        }
        wire.set_timeout(PREPARE_TIMEOUT)?;
        let offered_at = Instant::now();
        self.offer(&mut wire)?;
        let Message::Ready {} = wire.receive()?.message else { bail!("the new process did not say that it was ready") };

        self.quiet_admin();
        wire.set_timeout(PAUSED_TIMEOUT)?;
        let pause = self.board.crew.pause();
        let count = self.send_connections(&mut wire, &pause)?;
        self.send_kept(&mut wire, |service| service.idle_clients_since(offered_at))?;
        wire.send(&Message::State(self.state()))?;
        // Either the confirmation is written before we stop listening, and we read it, or writing it
        // fails. So both sides always agree on who serves.
        let answer = wire.receive().or_else(|error| {
            wire.stop_listening();
            wire.receive().map_err(|_| error)
        });
        let Message::Confirm {} = answer?.message else { bail!("the new process did not confirm") };
        std::mem::forget(pause);
        Ok(count)
    }

    /// All that can be sent while traffic still flows.
    fn offer(&self, wire: &mut Wire) -> Result<()> {
        let Sockets { proxy, admin, control } = &self.sockets;
        let listeners: Vec<_> = (proxy.iter().map(|bound| (Role::Proxy(bound.address), bound.socket.as_fd())))
            .chain(admin.iter().map(|bound| (Role::Admin(bound.address), bound.socket.as_fd())))
            .chain(control.iter().map(|control| (Role::Control {}, control.socket.as_fd())))
            .collect();
        wire.send(&Message::Version { version: VERSION })?;
        wire.send(&Message::Offer(Offer {
            pid: std::process::id(),
            descriptors: listeners.len() + 2 * self.board.crew.descriptor_pairs(),
            services: self.registry.services.iter().map(describe).collect(),
            dns: self.answers.clone(),
        }))?;
        let sent = listeners.chunks(MAX_PER_MESSAGE).try_for_each(|chunk| {
            let (roles, descriptors): (_, Vec<_>) = chunk.iter().copied().unzip();
            wire.send_with(&Message::Listeners(roles), &[], &descriptors)
        });
        let sent = sent
            .and_then(|()| self.send_kept(wire, Service::idle_clients))
            .and_then(|()| wire.send(&Message::Offered {}));
        // A process that hung up on the offer may have said why.
        sent.map_err(
            |error| {
                if super::wire::is_hang_up(&error) { wire.receive().err().unwrap_or(error) } else { error }
            },
        )
    }

    fn quiet_admin(&self) {
        self.board.admin_accepts.send_replace(false);
        let deadline = Instant::now() + ADMIN_WAIT;
        while self.board.admin_requests.get() > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn send_connections(&self, wire: &mut Wire, pause: &Pause) -> Result<usize> {
        let places: HashMap<_, _> = self.registry.services.iter().map(|entry| entry.service.id).zip(0..).collect();
        let (mut connections, mut count, now) = (pause.connections().peekable(), 0, Instant::now());
        while connections.peek().is_some() {
            let (mut packer, mut records) = (Packer::default(), Vec::new());
            while packer.descriptors.len() + MAX_DESCRIPTORS <= MAX_PER_MESSAGE
                && let Some(connection) = connections.next()
            {
                let place = places.get(&connection.service().id).context("a connection's service is unknown")?;
                records.push(packer.pack(connection, *place, now));
            }
            count += records.len();
            wire.send_with(&Message::Connections(records), &packer.bytes, &packer.descriptors)?;
        }
        Ok(count)
    }

    /// Clients with a connection open are not sent here: their connections say where they are kept.
    fn send_kept(&self, wire: &mut Wire, select: impl Fn(&Service) -> Vec<IdleClient>) -> Result<()> {
        for (service, entry) in self.registry.services.iter().enumerate() {
            for chunk in select(&entry.service).chunks(KEPT_PER_MESSAGE) {
                let now = Instant::now();
                let clients = chunk
                    .iter()
                    .map(|idle| KeptClient(idle.client, idle.backend.name.clone(), Age::of(idle.since, now)));
                wire.send(&Message::Kept { service, clients: clients.collect() })?;
            }
        }
        Ok(())
    }

    fn state(&self) -> State {
        let now = Instant::now();
        let service = |entry: &Entry| {
            let backends = entry.backends.values().map(|known| BackendState {
                name: known.backend.name.clone(),
                health: known.backend.health(|health| health.export(now)),
                counters: known.backend.stats.export(),
            });
            ServiceState {
                counters: entry.service.stats.export(),
                // The pause grows with this list, so backends with nothing to tell are left out.
                backends: backends
                    .filter(|state| !state.counters.is_empty() || state.health != HealthRecord::default())
                    .collect(),
            }
        };
        State {
            services: self.registry.services.iter().map(service).collect(),
            counters: self.board.totals.export(),
            events: self.board.state().events.iter().cloned().collect(),
        }
    }
}

fn describe(entry: &Entry) -> ServiceOffer {
    let now = Instant::now();
    let backends = entry.backends.values().map(|known| BackendOffer {
        name: known.backend.name.clone(),
        addresses: known.addresses.to_vec(),
        offered: known.offered,
        removed_ms: known.removed.map(|at| Age::of(at, now)),
    });
    ServiceOffer {
        name: entry.service.name.load().to_string(),
        listen: entry.listen.clone(),
        drain_timeout_ms: entry.drain_timeout.map(|timeout| timeout.as_millis() as u64),
        removed_ms: entry.removed.map(|at| Age::of(at, now)),
        backends: backends.collect(),
    }
}
