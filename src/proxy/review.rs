//! Passes over a worker's open connections: after a change of routing, to close some, or to count them.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::connection::Stage;
use super::dial::Attempt;
use super::worker::Worker;
use crate::config::Mode;
use crate::routing::{Backend, CloseReason, Route};

const SLOTS_PER_TURN: usize = 128;

/// One address's open connections to one service.
pub(crate) struct ClientLoad {
    pub connections: u64,
    /// Both ways, over the life of those connections.
    pub bytes: u64,
    /// Where one of them goes.
    pub backend: Arc<Backend>,
}

/// By service id and address.
pub(super) type Survey = HashMap<(u64, IpAddr), ClientLoad>;

/// Visits every connection, a few at a time so that traffic is not held up.
async fn sweep(worker: &Rc<RefCell<Worker>>, mut visit: impl FnMut(&mut Worker, usize)) {
    let slots = worker.borrow().connections.capacity();
    for start in (0..slots).step_by(SLOTS_PER_TURN) {
        if start > 0 {
            tokio::task::yield_now().await;
        }
        let worker = &mut *worker.borrow_mut();
        for id in start..start + SLOTS_PER_TURN {
            if worker.connections.contains(id) {
                visit(worker, id);
            }
        }
    }
}

impl Worker {
    pub(super) fn review_all(&self, done: oneshot::Sender<()>) {
        self.spawn(async |worker| {
            let now = Instant::now();
            sweep(&worker, |worker, id| worker.review(id, now)).await;
            let _ = done.send(());
        });
    }

    /// Brings one connection into line with its service's current route.
    pub(super) fn review(&mut self, id: usize, now: Instant) {
        let slot = &mut self.connections[id];
        let connection = &mut *slot.connection;
        let Some(route) = self.tools.snapshot.route_of(connection.service()) else {
            return;
        };
        let backend = connection.backend().cloned();
        let address = connection.ticket.client.ip();
        let evicted = backend.as_ref().is_some_and(|backend| route.evicts(address, backend, now));
        match &mut connection.stage {
            Stage::Header { route: held, .. } => *held = Arc::clone(route),
            Stage::Dial(dial) => {
                dial.route = Arc::clone(route);
                route.enroll(&mut connection.ticket, backend.as_ref(), now);
                // It has sent nothing yet, so it can simply start again. One that is failing over, or
                // trying a backend that is down, is away from its owner on purpose.
                let misdirected = |attempt: &mut Attempt| {
                    evicted && dial.tried.is_empty() && attempt.lease.is_up()
                        || route.index_of(&attempt.lease.name).is_none()
                };
                if dial.attempt.take_if(misdirected).is_some() {
                    self.wake(id);
                }
            }
            Stage::Relay(_) if evicted => self.close(id, CloseReason::Evicted),
            Stage::Relay(_) => {
                route.enroll(&mut connection.ticket, backend.as_ref(), now);
                connection.ticket.establish();
                let client = (route.config.affinity.mode == Mode::Evict).then(|| route.client_of(&connection.ticket));
                if slot.resident != client {
                    let route = Arc::clone(route);
                    self.move_out(id);
                    self.move_in(id, &route);
                }
            }
        }
    }

    /// In `evict` mode, closes the client's connections to any other backend. They are all on this worker,
    /// so they are gone before this one relays a byte.
    #[inline]
    pub(super) fn move_in(&mut self, id: usize, route: &Route) {
        if route.config.affinity.mode != Mode::Evict {
            return;
        }
        let (service, client) = (route.service.id, route.client_of(&self.connections[id].connection.ticket));
        let backend_of = |worker: &Self, id: usize| worker.connections[id].connection.backend().map(Arc::as_ptr);
        // A client's residents share a backend, so the first speaks for all.
        while let Some(&(.., other)) = self.residents.range((service, client, 0)..=(service, client, usize::MAX)).next()
            && backend_of(self, other) != backend_of(self, id)
        {
            self.close(other, CloseReason::Evicted);
        }
        self.connections[id].resident = Some(client);
        self.residents.insert((service, client, id));
    }

    pub(super) fn move_out(&mut self, id: usize) {
        let slot = &mut self.connections[id];
        if let Some(client) = slot.resident.take() {
            self.residents.remove(&(slot.connection.service().id, client, id));
        }
    }

    /// Closes the connections to some backends, or all.
    pub(super) fn close_all(
        &self,
        backends: Option<Arc<[Arc<Backend>]>>,
        reason: CloseReason,
        done: oneshot::Sender<()>,
    ) {
        let doomed: Option<BTreeSet<_>> = backends.map(|backends| backends.iter().map(Arc::as_ptr).collect());
        self.spawn(async move |worker| {
            sweep(&worker, |worker, id| {
                let backend = worker.connections[id].connection.backend().map(Arc::as_ptr);
                if doomed.as_ref().is_none_or(|doomed| backend.is_some_and(|backend| doomed.contains(&backend))) {
                    worker.close(id, reason);
                }
            })
            .await;
            let _ = done.send(());
        });
    }

    pub(super) fn survey(&self, reply: oneshot::Sender<Survey>) {
        self.spawn(async |worker| {
            let mut survey = Survey::new();
            sweep(&worker, |worker, id| {
                let connection = &worker.connections[id].connection;
                if let Some(relay) = connection.relay() {
                    let load = ClientLoad {
                        connections: 1,
                        bytes: relay.up.delivered + relay.down.delivered,
                        backend: Arc::clone(&relay.lease),
                    };
                    add(&mut survey, (connection.service().id, connection.ticket.client.ip()), load);
                }
            })
            .await;
            let _ = reply.send(survey);
        });
    }
}

pub(super) fn add(survey: &mut Survey, key: (u64, IpAddr), load: ClientLoad) {
    let (connections, bytes) = (load.connections, load.bytes);
    let merge = |known: &mut ClientLoad| {
        known.connections += connections;
        known.bytes += bytes;
    };
    survey.entry(key).and_modify(merge).or_insert(load);
}
